"""The error for anything the user can fix."""


class InputError(ValueError):
    """Bad input. The message names the cause and the fix; the CLI prints it without a traceback."""
