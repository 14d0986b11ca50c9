"""Choosing among methods, which needs both the methods and the judge."""

from cfpt.methods.registry import METHODS, named
from cfpt.selection.select import Select

METHODS["select"] = Select()

__all__ = ["METHODS", "Select", "named"]
