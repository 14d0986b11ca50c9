"""Which column plays which role."""

from cfpt.logs.columns.names import listed

__all__ = ["listed"]
