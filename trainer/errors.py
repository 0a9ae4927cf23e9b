"""The command prints this error without a traceback."""


class UserError(ValueError):
    """The user can mend this, and the message names the cause."""
