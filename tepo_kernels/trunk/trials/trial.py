"""A trial runs a few rows through a model in several layouts, and compares the results within the model's rounding."""

import contextlib
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..handover.loans import Loan
from ..heads import HeadOptions, LogprobsHead
from ..model.language_model import LanguageModel
from ..model.prepared import PreparedModel
from ..passes.flat import is_about_our_mask
from ..pieces import Pieces
from ..plan import layout
from ..plan.layout import Layout, Rows
from ..plan.mode import Mode
from ..running import forward
from . import sandbox
from .rounding import RoundingNoise

# Two passes agree if they differ by at most this many times the rounding noise, plus the floor.
_NOISE_MARGIN = 3
_NOISE_FLOOR = 2e-4

# The worst token may differ by this many times more than most tokens may.
_WORST_TOKEN_MARGIN = 5

_SCORED_TOKENS = 32  # at the end of each row

# Of the made-up rows, this one shares nothing with the others and lies in the middle of the flat row.
LONE_ROW = 2


def made_up_rows(lm: LanguageModel) -> list[list[int]]:
    """Returns five rows in three groups, in the order in which the prefix tree sorts them.

    They enter the model as [5,13], which no axis of a model is likely to be mistaken for.
    """
    # Special tokens lie at the ends of a vocabulary, and would make a model erratic.
    vocab_size = lm.text_config.vocab_size
    low = vocab_size // 8
    high = max(vocab_size // 2, low + 3)
    text = torch.randint(low, high, (5, 13), generator=torch.Generator().manual_seed(0), device="cpu").tolist()
    first, second, third = sorted(range(low, low + 3), key=lambda token: token % 256)  # The tree sorts by bytes.
    return [
        [first, *text[0]],
        [first, *text[0][:6], *text[1][:5]],
        [second, *text[2][:9]],
        [third, *text[3]],
        [third, *text[3][:2], *text[4][:6]],
    ]


class Result(NamedTuple):
    logp: Tensor  # [B,L], with NaN where none was asked for
    first_layer_input: Tensor | None  # for each scored token; no sum has rounded it yet
    reason: str | None


def distance(found: Tensor, expected: Tensor, quantile: float = 0.75) -> float:
    """Returns how far apart the log-probs are in the worst row, wherever `expected` is not NaN.

    By default a row counts by its upper quartile, since rounding may send its worst token to another expert.
    """
    gaps = (found - expected).abs().nan_to_num(torch.inf).clamp(max=1e9)
    gaps = gaps.where(~expected.isnan(), torch.nan)
    return float(gaps.nanquantile(quantile, dim=1).nan_to_num(0).max())


def tolerance(noisy: Tensor, truth: Tensor) -> float:
    """Returns the `distance` that rounding can explain, given the log-probs with and without added rounding noise."""
    return _NOISE_MARGIN * distance(noisy, truth) + _NOISE_FLOOR


def failure(model: PreparedModel, error: Exception) -> str:
    """Returns the reason for a trial that raised this error."""
    if is_about_our_mask(error):
        return "it builds its own attention mask"
    model.a_trial_raised = True
    return f"a trial failed with {type(error).__name__}: {str(error)[:200]}"


def without_lone_row(logp: Tensor) -> Tensor:
    logp = logp.clone()
    logp[LONE_ROW] = torch.nan
    return logp


class Trial:
    """Holds some rows, padded on the left, and the model's log-probs for them. It must be used inside a `sandbox`.

    Building one runs two passes. The first has the rows padded on the right, and gives `truth`. The second adds
    rounding noise, and gives `tolerance`.
    """

    def __init__(self, model: PreparedModel, rows: list[list[int]], device: torch.device) -> None:
        self.model = model
        self.device = device
        self.width = max(map(len, rows))

        ids = torch.tensor([[-1] * (self.width - len(row)) + row for row in rows], device="cpu")
        attended = ids >= 0
        self.counted_positions = attended.cumsum(1) - 1
        self.column_positions = torch.arange(self.width, device="cpu").expand(ids.shape)
        self.rows = Rows(ids.where(attended, model.lm.padding_id), attended, self.counted_positions)
        self.scored = (self.counted_positions > 0) & (self.column_positions >= self.width - _SCORED_TOKENS)
        self.noise = RoundingNoise(model.lm)

        state_before = sandbox.random_state(device)
        self.truth = self.run(self.layout(Mode.PADDED))
        self.is_random = sandbox.random_state(device) != state_before  # as a model with dropout is in training mode

        with self.noise.added():
            noisy = self.run(self.layout(Mode.PADDED))
        self.tolerance = tolerance(noisy.logp, self.truth.logp)

    def layout(self, mode: Mode) -> Layout:
        """In the whole mode the rows stay padded on the left, and in the others they lose that padding."""
        if mode is Mode.WHOLE:
            return layout.whole(self.rows.attended, self.scored)
        return layout.packed(self.rows, self.scored, mode, drop_padding=True)

    def layout_with_holes(self) -> Layout:
        """Returns the whole layout with each row's padding moved behind its second token."""
        whole = self.layout(Mode.WHOLE)
        goes_first = self.rows.attended & (self.counted_positions < 2)
        tokens = whole.tokens.gather(1, (~goes_first).byte().argsort(dim=1, stable=True))
        new_places = tokens.flatten().argsort()
        return Layout(
            Mode.WHOLE, tokens, self.rows.attended.take(tokens), new_places[whole.predictors], new_places[whole.places]
        )

    def run(
        self,
        plan: Layout,
        positions: Tensor | None = None,
        nan_in_lone_row: bool = False,
        ids: Tensor | None = None,
        pieces: Pieces | None = None,
        loan: Loan | None = None,
        scored: Tensor | None = None,
    ) -> Result:
        """Runs one pass. `positions` and `ids` are [B,L], and by default the model numbers the trial's own ids."""
        lm = self.model.lm
        scored = self.scored if scored is None else scored
        ids = self.rows.ids if ids is None else ids
        inputs = lm.inputs(
            ids.take(plan.tokens).to(self.device),
            plan.attended.to(self.device, torch.long),
            None if positions is None else positions.take(plan.tokens).clamp(min=0).to(self.device),
        )
        request = forward.Request(
            plan, inputs, self.width, self.width - 1, isolate_nan=nan_in_lone_row, pieces=pieces, loan=loan
        )
        head = LogprobsHead(ids[scored], HeadOptions())
        first_layer_inputs: list[Tensor | None] = []

        def keep_the_first_input(_: nn.Module, args: tuple[Any, ...]) -> None:
            states = args[0] if args else None
            if first_layer_inputs or not isinstance(states, Tensor) or not states.is_floating_point():
                return
            holds_our_tokens = states.shape[:-1] == plan.tokens.shape
            predictors = plan.predictors.to(states.device)
            first_layer_inputs.append(states.flatten(0, 1)[predictors] if holds_our_tokens else None)

        def put_nan_in_lone_row(_: nn.Module, args: Any, embeddings: Tensor) -> Tensor:
            in_lone_row = plan.tokens // self.width == LONE_ROW
            return embeddings.masked_fill(in_lone_row[..., None].to(embeddings.device), torch.nan)

        with sandbox.buffers_restored(lm.inner), contextlib.ExitStack() as hooks:
            for layer in self.noise.layers:
                hooks.enter_context(layer.register_forward_pre_hook(keep_the_first_input))
            if nan_in_lone_row:
                hooks.enter_context(lm.inner.get_input_embeddings().register_forward_hook(put_nan_in_lone_row))
            outcome = forward.run_with_all_ranks(self.model, request, head)

        logp = torch.full(self.scored.shape, torch.nan, dtype=torch.float32, device="cpu")
        if outcome.reason is None:
            logp[scored] = outcome.value.logp.float().cpu()
        return Result(logp, first_layer_inputs[0] if first_layer_inputs else None, outcome.reason)

    def agree(self, found: Result, expected: Result) -> bool:
        """Says whether two passes differ by no more than rounding."""
        # In 16 bits, a shifted position embedding may hide in the noise of the log-probs, but not in the first layer.
        if found.first_layer_input is not None and expected.first_layer_input is not None:
            expected_input = expected.first_layer_input.float()
            gaps = (found.first_layer_input.float() - expected_input).norm(dim=1).nan_to_num(0)
            if (gaps > 4 * self.noise.epsilon * expected_input.norm(dim=1)).any():
                return False

        # A fault may touch a single token, such as the first. Only a router in 16 bits can do that by rounding alone.
        may_change_experts = self.model.lm.has_experts and self.noise.epsilon > torch.finfo(torch.float32).eps
        worst_gap = distance(found.logp, expected.logp, quantile=1)
        if not may_change_experts and worst_gap > _WORST_TOKEN_MARGIN * self.tolerance:
            return False
        return distance(found.logp, expected.logp) <= self.tolerance
