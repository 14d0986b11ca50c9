"""Choosing among methods, which needs both the methods and the judge."""

from cfpt.clinic.selection.select import Select
from cfpt.methods.registry import METHODS, named

METHODS["select"] = Select()

__all__ = ["METHODS", "Select", "named"]
