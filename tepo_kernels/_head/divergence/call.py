"""This module checks the arguments of a divergence between two heads, and turns them into one record."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._op import shapes
from ..._op.divergence import target
from ..._op.divergence.comparison import Comparison, checked_comparison
from ..._op.primitives import stats_dtype
from ..._op.softmax import checked_softmax
from ..call import HeadCall, checked_operands, local_operands
from ..options import checked_window
from ..products import Operands


class DivergenceCall(NamedTuple):
    head: HeadCall  # the model's. Its window has room for the target's logits too.
    target: Operands
    comparison: Comparison
    columns: int  # So many of this rank's ids are real.
    vocab_size: int | None

    def of_rows(self, rows: Tensor, target_rows: Tensor) -> "DivergenceCall":
        """Keeps these rows of each side's flattened hidden states."""
        head = self.head._replace(operands=self.head.operands.of_rows(rows))
        return self._replace(head=head, target=self.target.of_rows(target_rows))


def checked_divergence_call(
    hidden: Any,
    weight: Any,
    target_hidden: Any,
    target_weight: Any,
    *,
    kind: str,
    beta: float,
    bias: Any,
    target_bias: Any,
    logit_scale: float,
    target_logit_scale: float,
    softcap: float | None,
    target_softcap: float | None,
    temperature: float,
    vocab_size: int | None,
    max_logits_bytes: int,
    fp32_logits: bool,
    with_entropy: bool,
    backend: str | None,
    vocab_group: Any = None,
    vocab_start: int | None = None,
) -> DivergenceCall:
    """Raises an error that names the first bad argument. The tensors may be DTensors."""
    scale = shapes.number("logit_scale", logit_scale)
    target_scale = shapes.number("target_logit_scale", target_logit_scale)
    softmax = checked_softmax(temperature, softcap, with_entropy, backend).of_scaled_logits(scale)
    comparison = checked_comparison(kind, beta, target_softcap).of_scaled_logits(scale, target_scale)
    vocab_size = target.checked_vocab_size(vocab_size)

    operands, shard = local_operands(hidden, weight, bias, vocab_group, vocab_start)
    target_hidden = target.beside_the_shard(target_hidden, 0, None, None)
    shapes.check_floats("target_hidden", target_hidden, operands.hidden.device)
    target_weight = target.beside_the_shard(target_weight, 0, shard, vocab_size)
    target_bias = target.beside_the_shard(target_bias, 0, shard, vocab_size)
    target_operands = checked_operands(target_hidden, target_weight, target_bias, prefix="target_")
    columns = target.real_columns(len(operands.weight), len(target_weight), shard, vocab_size)

    logits_dtype = torch.promote_types(operands.dtype, target_operands.dtype)
    if fp32_logits:
        logits_dtype = stats_dtype(logits_dtype)
    window = checked_window([operands.weight, target_weight], logits_dtype, max_logits_bytes)
    if shard is not None:
        window = window.agreed_in(shard.group, target_weight.device)
    return DivergenceCall(HeadCall(operands, shard, window, softmax), target_operands, comparison, columns, vocab_size)
