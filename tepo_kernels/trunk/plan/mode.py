"""These are the ways in which a model can run a batch."""

import enum


class Mode(enum.Enum):
    """The modes are listed from the fastest to the most cautious. Each value describes its mode to a user."""

    FLAT = "one flat row, in which each distinct prefix runs once"
    SHARED = "padded rows, whose position-wise modules run each distinct prefix once"
    PADDED = "padded rows, less those with no advantage"
    WHOLE = "the batch as it is"

    @property
    def shares_prefixes(self) -> bool:
        return self in (Mode.FLAT, Mode.SHARED)


def most_cautious(modes: list[Mode]) -> Mode:
    """Returns the slowest of these modes, which is one that all their ranks can plan for."""
    return max(modes, key=list(Mode).index)
