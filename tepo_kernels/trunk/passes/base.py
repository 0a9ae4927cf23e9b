"""This is what the code that runs a model needs from a pass."""

import contextlib
from contextlib import AbstractContextManager
from typing import Protocol


class Pass(Protocol):
    """One object serves one forward pass, and the backward pass that follows it."""

    refusal: str | None
    """After the forward pass, this says why its result is wrong and must be discarded, or is None.

    A pass does not raise instead, since that would leave a sharded model half gathered.
    """

    def during_forward(self) -> AbstractContextManager[None]:
        """Changes the model while its forward pass runs."""

    def during_backward(self) -> AbstractContextManager[None]:
        """Changes the model again while the backward pass runs, for the layers that checkpointing recomputes.

        Several passes may be in one backward pass, and may leave it in any order.
        """


class PlainPass:
    """This pass runs padded rows through the model as it is."""

    refusal: str | None = None

    def during_forward(self) -> AbstractContextManager[None]:
        return contextlib.nullcontext()

    def during_backward(self) -> AbstractContextManager[None]:
        return contextlib.nullcontext()
