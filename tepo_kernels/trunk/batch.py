"""A [B,L] batch, run in the leanest layout that is exact for it and for its model."""

from typing import Any

import torch
from torch import Tensor

from . import plan, proof, trunk
from .causal_lm import MODELS_OWN, CausalLM


class Batch:
    @torch.compiler.disable
    def __init__(
        self, lm: CausalLM, input_ids: Tensor, attention_mask: Tensor | None, position_ids: Tensor | None, pack: bool
    ) -> None:
        self.lm, self.input_ids, self.attention_mask, self.position_ids = lm, input_ids, attention_mask, position_ids
        shape, given = input_ids.shape, isinstance(position_ids, Tensor)
        # A mask for each pair of tokens, or positions on several axes, are the model's business.
        plain = attention_mask is None or getattr(attention_mask, "shape", None) == shape
        self.attended = attention_mask.bool().cpu() if plain and attention_mask is not None else torch.ones(shape) > 0
        self.verdict = proof.verdict(lm, input_ids.device) if pack else proof.Verdict(packs=False)
        self.lean = pack and plain and not (given and position_ids.shape not in (shape, (1, shape[1])))  # type: ignore[union-attr]

        self.positions: Tensor | None = self.attended.cumsum(1) - 1  # None if only the model knows them
        if self.lean and given:
            self.positions = position_ids.cpu().expand(shape)  # type: ignore[union-attr]
        elif position_ids is MODELS_OWN and self.verdict.counts_padding is not False:
            self.positions = torch.arange(shape[1]).expand(shape) if self.verdict.counts_padding else None

    @torch.compiler.disable
    def _layout(self, trained: Tensor) -> tuple[plan.Plan, dict[str, Any]]:
        if not self.lean:
            inputs = self.lm.inputs(self.input_ids, self.attention_mask, self.position_ids)
            return plan.whole(self.attended, trained), inputs
        device = self.input_ids.device
        if not trained.any():  # every parameter still gets a gradient, and every rank its pass
            nothing = plan.whole(torch.ones(1, 2) > 0, torch.zeros(1, 2) > 0)
            return nothing, {"input_ids": self.input_ids.new_zeros(1, 2), "attention_mask": nothing.attended.to(device)}

        regular = self.positions is not None and plan.is_regular(self.attended, trained, self.positions)
        rows = plan.trimmed(self.attended, trained, aligned=regular)
        if self.positions is not None and regular and self.verdict.packs:
            flat = plan.packed(self.input_ids.cpu(), self.attended, trained, self.positions)
            if flat.tokens.numel() < rows.tokens.numel():
                return flat, trunk.packed_inputs(flat, self.input_ids, self.positions)

        ids = self.input_ids.flatten()[rows.tokens.to(device)]
        mask = None if self.attention_mask is None else rows.attended.to(device, self.attention_mask.dtype)
        if self.positions is None or (self.position_ids is None and regular):  # unpadded, it knows its positions best
            return rows, self.lm.inputs(ids, mask, MODELS_OWN)
        if self.position_ids is None:
            return rows, self.lm.inputs(ids, mask, None)
        return rows, self.lm.inputs(ids, mask, self.positions.flatten()[rows.tokens].clamp(min=0).to(device))

    def run(self, trained: Tensor, head: trunk.Head) -> Any:
        """The head's result for the tokens that `trained`, a [B,L] mask on the CPU, marks."""
        layout, inputs = self._layout(trained)
        try:
            found, this = trunk.run(self.lm, layout, inputs, head, self.verdict.configs)
            refusal = this and this.refusal
        except torch._dynamo.exc.Unsupported:
            if layout.attention is None:
                raise
            refusal = "its layers are compiled with fullgraph=True"
        if not refusal:
            return found
        self.verdict.refuse(refusal)
        return self.run(trained, head)
