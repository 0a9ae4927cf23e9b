"""This record says how a row of logits becomes a distribution. Every op has one."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import backends
from . import shapes


class Softmax(NamedTuple):
    temperature: float
    softcap: float  # 0 for none
    with_entropy: bool
    backend: str | None

    def capped(self, logits: Tensor) -> Tensor:
        return self.softcap * torch.tanh(logits / self.softcap) if self.softcap else logits

    def of_scaled_logits(self, scale: float) -> "Softmax":
        """Returns what gives the same distribution from logits that have not yet been multiplied by `scale`.

        That works since c tanh(s x / c) / T = (c/s) tanh(x / (c/s)) / (T/s).
        """
        return self._replace(temperature=self.temperature / scale, softcap=self.softcap / scale)


def checked_softcap(name: str, softcap: float | None) -> float:
    return 0.0 if softcap is None else shapes.number(name, softcap)


def checked_softmax(temperature: float, softcap: float | None, with_entropy: bool, backend: str | None) -> Softmax:
    if backend is not None and backend not in backends.NAMES:
        raise ValueError(f"backend is {backend!r}, but must be None or one of {backends.NAMES}.")
    temperature = shapes.number("temperature", temperature)
    return Softmax(temperature, checked_softcap("softcap", softcap), bool(with_entropy), backend)
