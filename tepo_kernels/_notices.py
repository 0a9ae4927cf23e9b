"""This module tells a user that something runs in a slower way, or that a result may surprise them."""

import warnings


class FallbackWarning(UserWarning):
    """Says that a slower path runs in the place of a fast one. Filter it as an error to insist on the fast ones."""


class Notices:
    """Gives each warning once. One that a filter turns into an error is raised every time."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def warn(self, message: str, category: type[Warning] = FallbackWarning) -> None:
        if message not in self._given:
            warnings.warn(message, category, stacklevel=2)
            self._given.add(message)
