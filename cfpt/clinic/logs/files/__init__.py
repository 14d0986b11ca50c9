"""From a file's bytes to a table."""

from cfpt.clinic.logs.files.parsing import read_table

__all__ = ["read_table"]
