"""The error that the command prints without a traceback."""


class UserError(ValueError):
    """Something that the user can mend. The message names the cause."""
