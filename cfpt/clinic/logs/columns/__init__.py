"""Which column plays which role."""

from cfpt.clinic.logs.columns.names import listed

__all__ = ["listed"]
