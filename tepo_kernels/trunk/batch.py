"""A [B,L] batch, run in the leanest layout that is exact for it and for its model."""

import contextlib
import math
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

from . import forward, layout, proof
from .causal_lm import MODELS_OWN, CausalLM
from .layout import Layout, Mode, Rows
from .patches import replaced

_NOTHING = layout.whole(torch.ones(1, 2) > 0, torch.zeros(1, 2) > 0)


class Batch:
    @torch.compiler.disable
    def __init__(
        self, lm: CausalLM, input_ids: Tensor, attention_mask: Tensor | None, position_ids: Tensor | None, pack: bool
    ) -> None:
        self.lm, self.input_ids, self.attention_mask, self.position_ids = lm, input_ids, attention_mask, position_ids
        self.tokens_run = 0
        shape = input_ids.shape
        # A mask for each pair of tokens, or positions on several axes, are the model's business.
        plain_mask = attention_mask is None or getattr(attention_mask, "shape", None) == shape
        plain_positions = not isinstance(position_ids, Tensor) or position_ids.shape in (shape, (1, shape[1]))
        self.plain = plain_mask and plain_positions
        attended = attention_mask.bool().cpu() if plain_mask and attention_mask is not None else torch.ones(shape) > 0
        self.rows = Rows(input_ids.cpu(), attended, None)
        self.verdict = proof.Verdict(forward.Parts([]), Mode.WHOLE, Mode.WHOLE)
        if pack:
            self.verdict = proof.verdict(lm, input_ids.device)
            proof.confirm(lm, self.verdict, self.rows.ids, attended, input_ids.device)
        if self.mode is not Mode.WHOLE:
            self.rows = self.rows._replace(positions=self._positions())

    @property
    def mode(self) -> Mode:
        return self.verdict.mode if self.plain else Mode.WHOLE

    def _positions(self) -> Tensor | None:
        shape, counts_padding = self.rows.ids.shape, self.verdict.counts_padding
        if isinstance(self.position_ids, Tensor):
            return self.position_ids.cpu().expand(shape)
        if self.position_ids is None or counts_padding is False:
            return self.rows.attended.cumsum(1) - 1
        return torch.arange(shape[1]).expand(shape) if counts_padding else None

    @torch.compiler.disable
    def _layout(self, trained: Tensor, every_token: bool) -> tuple[Layout, dict[str, Any]]:
        rows, device, mode = self.rows, self.input_ids.device, self.mode
        wanted = rows.attended if every_token else None
        if self.verdict.agreed is not Mode.WHOLE and not (trained if wanted is None else trained | wanted).any():
            # Every parameter still gets a gradient, and every rank its pass.
            return _NOTHING, {
                "input_ids": self.input_ids.new_zeros(1, 2),
                "attention_mask": _NOTHING.attended.to(device),
            }
        if mode is Mode.WHOLE:
            inputs = self.lm.inputs(self.input_ids, self.attention_mask, self.position_ids)
            return layout.whole(rows.attended, trained), inputs

        aligned = rows.are_sequences(trained)
        found = layout.lean(rows, trained, Mode.PADDED if mode is Mode.FLAT and not aligned else mode, aligned, wanted)
        positions: Any = MODELS_OWN  # which is best where rows start at 0 and nothing else is asked for
        if rows.positions is not None:
            taken = rows.positions.take(found.tokens).clamp(min=0)
            asked = isinstance(self.position_ids, Tensor) or (self.position_ids is None and not aligned)
            if found.mode is Mode.FLAT or taken[:, 0].any() or (asked and self.lm.takes("position_ids")):
                positions = taken.to(device)
        # Given a mask, even one of ones, transformers does not read sequence boundaries into the positions.
        mask = None if self.attention_mask is None and not aligned else found.attended.to(device, torch.long)
        return found, self.lm.inputs(rows.ids.take(found.tokens).to(device), mask, positions)

    def _noise_as_in(self, found: Layout) -> AbstractContextManager[None]:
        """NEFTune scales its noise by the width of the batch."""
        for module in self.lm.inner.modules() if self.lm.inner.training else ():
            if alpha := vars(module).get("neftune_noise_alpha"):
                alpha *= math.sqrt(found.tokens.shape[1] / self.input_ids.shape[1])
                return replaced(vars(module), "neftune_noise_alpha", alpha)
        return contextlib.nullcontext()

    def run(self, trained: Tensor, head: forward.Head) -> forward.Outcome:
        """For the tokens that `trained`, a [B,L] mask on the CPU, marks. A router's loss takes all attended ones."""
        found, inputs = self._layout(trained, every_token=head.from_routers is not None)
        try:
            with self._noise_as_in(found):
                outcome = forward.run(self.lm, found, inputs, head, self.verdict.parts)
        except torch._dynamo.exc.Unsupported:
            if not found.mode.shares:
                raise
            outcome = forward.Outcome(None, None, "its layers are compiled with fullgraph=True")
        if outcome.refusal:
            self.verdict.fall_back(Mode.PADDED, outcome.refusal)
            return self.run(trained, head)
        self.tokens_run += found.size
        return outcome
