"""This is what all passes have in common."""


class Pass:
    """Serves one forward pass, and whatever checkpointing recomputes of it. This base class leaves the rows padded.

    Attributes:
        reason: After the forward pass, this says why its result is wrong and must be discarded, or is None.
    """

    def __init__(self) -> None:
        self.reason: str | None = None
        self._is_in_forward = True

    def refuse(self, reason: str | None) -> None:
        """Keeps the first reason that it is given. Raising in forward would leave a sharded model half gathered."""
        if reason and not self._is_in_forward:
            raise RuntimeError(f"A checkpointed layer cannot be recomputed as it first ran, since {reason}.")
        self.reason = self.reason or reason

    def end_forward(self) -> None:
        self._is_in_forward = False
