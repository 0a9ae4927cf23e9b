"""A few rows, run through a model in several ways and compared against the model's own rounding."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import linear_token_logprobs, token_logprobs
from . import forward, layout
from .causal_lm import CausalLM, has_weights
from .layout import Layout, Mode, Rows

MARGIN, FLOOR = 3, 2e-4  # two passes agree within this many times the noise, plus this
SCORED = 32  # tokens at the end of each row


class Result(NamedTuple):
    logp: Tensor  # [B,L]; NaN where none was asked for
    start: Tensor | None  # what the first layer got for each scored token. No sum has rounded it yet.
    refusal: str | None


@contextlib.contextmanager
def undisturbed(model: nn.Module, device: torch.device) -> Iterator[None]:
    training = [module for module in model.modules() if module.training]
    devices = [] if device.type == "cpu" else [device]
    try:
        for module in training:
            module.training = False
        same_numbers = torch.random.fork_rng(devices, device_type=device.type)
        with torch.no_grad(), same_numbers, torch.compiler.set_stance("force_eager"):
            yield
    finally:
        for module in training:
            module.training = True


def made_up(lm: CausalLM) -> list[list[int]]:
    """Three families, as the tree sorts them. Special tokens lie at a vocabulary's ends, and make a model erratic.

    They enter the trunk as [5,13], which no axis of a model is likely to be mistaken for.
    """
    vocab = lm.inner.config.get_text_config().vocab_size
    low, high = vocab // 8, max(vocab // 2, vocab // 8 + 3)
    text = torch.randint(low, high, (5, 13), generator=torch.Generator().manual_seed(0)).tolist()
    a, b, c = sorted(range(low, low + 3), key=lambda token: token % 256)
    return [[a, *text[0]], [a, *text[0][:6], *text[1][:5]], [b, *text[2][:9]], [c, *text[3]], [c, *text[3][:8]]]


def distance(found: Tensor, expected: Tensor) -> float:
    """In the worst row. Not of its worst token, since rounding may send that to another expert."""
    gaps = (found - expected).abs().nan_to_num(torch.inf).clamp(max=1e9).where(~expected.isnan(), torch.nan)
    return float(gaps.nanquantile(0.75, dim=1).nan_to_num(0).max())


class Rounding:
    """Two kernels may or may not round alike, so noise is made, and not awaited."""

    def __init__(self, model: nn.Module) -> None:
        self.layers = [module for module in CausalLM(model).trunk_modules() if has_weights(module)]
        self.epsilon = 0.0  # the largest that was seen

    def _disturb(self, module: nn.Module, args: Any, output: Any) -> Any:
        if not isinstance(output, Tensor) or not output.is_floating_point():
            return output
        epsilon = max(torch.finfo(output.dtype).eps, 0 if output.is_cpu else 2**-10) / 2  # a GPU may multiply in TF32
        self.epsilon = max(self.epsilon, epsilon)
        return (output * (1 + epsilon * torch.randn_like(output, dtype=torch.float32))).to(output.dtype)

    @contextlib.contextmanager
    def otherwise(self) -> Iterator[None]:
        with contextlib.ExitStack() as hooks:
            for layer in self.layers:
                hooks.enter_context(layer.register_forward_hook(self._disturb))
            yield


class Trial:
    """Starts with two passes: the rows padded on the right as `truth`, and again with other rounding errors."""

    def __init__(self, lm: CausalLM, parts: forward.Parts, rows: list[list[int]], device: torch.device) -> None:
        self.lm, self.parts, self.device, width = lm, parts, device, max(map(len, rows))
        ids = torch.tensor([[-1] * (width - len(row)) + row for row in rows])
        self.counted, self.columns = (ids >= 0).cumsum(1) - 1, torch.arange(width).expand(ids.shape)
        self.rows = Rows(ids.where(ids >= 0, lm.padding_id), ids >= 0, self.counted)
        self.trained = (self.counted > 0) & (self.columns >= width - SCORED)
        self.rounding = Rounding(lm.outer)

        self.truth = self.run(Mode.PADDED)
        with self.rounding.otherwise():
            self.limit = MARGIN * distance(self.run(Mode.PADDED).logp, self.truth.logp) + FLOOR

    def layout(self, mode: Mode) -> Layout:
        if mode is Mode.WHOLE:  # padded on the left
            return layout.whole(self.rows.attended, self.trained)
        return layout.lean(self.rows, self.trained, mode, aligned=True)

    def run(
        self, mode: Mode, positions: Tensor | None = None, poisoned: int | None = None, ids: Tensor | None = None
    ) -> Result:
        """The embeddings of the row `poisoned` are NaN."""
        plan, starts, ids = self.layout(mode), list[Tensor | None](), self.rows.ids if ids is None else ids
        inputs = {"input_ids": ids.take(plan.tokens), "attention_mask": plan.attended.long()}
        if positions is not None:
            inputs["position_ids"] = positions.take(plan.tokens).clamp(min=0)
        labels, poison = ids[self.trained], plan.tokens // self.trained.shape[1] == (poisoned or 0)
        head = forward.Head(
            lambda hidden, weight, **named: linear_token_logprobs(hidden, weight, labels.to(hidden.device), **named),
            lambda logits: token_logprobs(logits, labels.to(logits.device)),
        )

        def note_start(_: nn.Module, args: tuple[Any, ...]) -> None:
            x = args[0] if args and not starts else None
            if isinstance(x, Tensor) and x.is_floating_point():
                fits = x.shape[:-1] == plan.tokens.shape
                starts.append(x.flatten(0, 1)[plan.scorers.to(x.device)] if fits else None)

        def spoil(_: nn.Module, args: Any, output: Tensor) -> Tensor:
            return output.masked_fill(poison[..., None].to(output.device), torch.nan)

        with contextlib.ExitStack() as hooks:
            for layer in self.rounding.layers:
                hooks.enter_context(layer.register_forward_pre_hook(note_start))
            if poisoned is not None:
                hooks.enter_context(self.lm.inner.get_input_embeddings().register_forward_hook(spoil))
            found = forward.run(self.lm, plan, {k: v.to(self.device) for k, v in inputs.items()}, head, self.parts)
        logp = torch.full(self.trained.shape, torch.nan).masked_scatter_(self.trained, found.value.float().cpu())
        return Result(logp, starts[0] if starts else None, found.refusal)

    def agree(self, found: Result, expected: Result) -> bool:
        """In 16 bits, a shifted embedding of positions may hide in the noise, but not from the first layer."""
        if found.start is not None and expected.start is not None:
            gap = (found.start.float() - expected.start.float()).norm(dim=1).nan_to_num(0)
            if (gap > 4 * self.rounding.epsilon * expected.start.float().norm(dim=1)).any():
                return False
        return distance(found.logp, expected.logp) <= self.limit
