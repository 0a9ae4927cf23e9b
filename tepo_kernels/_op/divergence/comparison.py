"""This record says which divergence is wanted, and how the target's logits become a distribution."""

from typing import Literal, NamedTuple

from ...backends.base import Kind
from .. import shapes
from ..softmax import Softmax, checked_softcap

KindName = Literal["reverse_kl", "forward_kl", "jsd"]

_KINDS = {kind.name.lower(): kind.value for kind in Kind}


class Comparison(NamedTuple):
    kind: int  # a `Kind`
    beta: float
    target_softcap: float  # 0 for none
    # This multiplies the target's logits, after their softcap. torch.compile fails on a default that two calls share.
    target_scale: float

    def of_scaled_logits(self, scale: float, target_scale: float) -> "Comparison":
        """Is `Softmax.of_scaled_logits` for the target, which shares the temperature that the model's scale changes."""
        return self._replace(target_softcap=self.target_softcap / target_scale, target_scale=target_scale / scale)

    def options(self, softmax: Softmax) -> list[float]:
        """Returns the numbers that end a `Pairs`, in a form that a custom op can take."""
        return [
            float(self.kind),
            self.beta,
            softmax.temperature,
            softmax.softcap,
            self.target_softcap,
            self.target_scale,
        ]


def checked_comparison(kind: str, beta: float, target_softcap: float | None) -> Comparison:
    if not isinstance(kind, str) or kind not in _KINDS:
        raise ValueError(f"kind is {kind!r}, but must be 'reverse_kl', 'forward_kl' or 'jsd'.")
    beta = shapes.number("beta", beta, or_zero_or_inf=True)
    if kind == "jsd" and not 0 < beta < 1:
        raise ValueError(
            f"beta is {beta}, but a JSD needs 0 < beta < 1. For TRL's beta of 1 pass kind='reverse_kl', and for its "
            "beta of 0 pass kind='forward_kl'."
        )
    softcap = checked_softcap("target_softcap", target_softcap)
    return Comparison(_KINDS[kind], beta if kind == "jsd" else 0.5, softcap, target_scale=1.0)
