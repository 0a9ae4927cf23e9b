"""Whether a model gives the same log-probs packed as not. It is tried on a tiny batch, once, and no name is trusted."""

import contextlib
import dataclasses
import warnings
import weakref
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from .. import linear_token_logprobs, token_logprobs
from . import plan, trunk
from .causal_lm import CausalLM

# Two prompts with two responses each, and padding as 0. The first prompt's rows are poisoned when packed.
_IDS = torch.tensor(
    [[3, 4, 5, 6, 7, 8, 9, 4], [3, 4, 5, 6, 9, 7, 0, 0], [0, 0, 8, 5, 3, 9, 6, 7], [0, 0, 8, 5, 4, 6, 3, 9]]
)
_ATTENDED = _IDS > 0
_TRAINED = _ATTENDED & (torch.arange(8) >= 4)
_CLEAN_TOKENS = int(_TRAINED[2:].sum())


@dataclasses.dataclass
class Verdict:
    packs: bool = True
    configs: list[Any] = dataclasses.field(default_factory=list)
    counts_padding: bool | None = None  # how it numbers padded tokens if given no positions; None if unknown

    def refuse(self, reason: str) -> None:
        self.packs = False
        warnings.warn(
            f"The trunk cannot be packed, since {reason}; it runs on padded rows. pack=False silences this.",
            stacklevel=2,
        )


_verdicts: weakref.WeakKeyDictionary[nn.Module, Verdict] = weakref.WeakKeyDictionary()


def _obstacle(lm: CausalLM) -> str | None:
    """What can be seen without a run, and what a tiny batch is too short to show."""
    name, config = type(lm.inner).__name__, lm.inner.config.get_text_config()
    if getattr(lm.inner, "_is_stateful", False):
        return f"a {name} carries a state from token to token"
    if not getattr(lm.inner, "_supports_attention_backend", False):
        return f"a {name} does not use transformers' attention interface"
    if not lm.takes("position_ids"):
        return f"a {name} takes no position_ids"
    if getattr(config, "attn_temperature_tuning", False):
        return "it scales attention by a token's place in the row"
    return None


@contextlib.contextmanager
def _undisturbed(model: nn.Module, device: torch.device) -> Iterator[None]:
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


def _distance(found: Tensor, expected: Tensor) -> float:
    """Not the largest: rounding may send a token to another expert."""
    return float((found - expected).abs().quantile(0.75))


def _try(lm: CausalLM, verdict: Verdict, device: torch.device) -> str | None:
    """Every rank makes the same five passes, whatever they show."""
    ids, labels, passes = _IDS.to(device), _IDS[_TRAINED].to(device), []
    head = trunk.Head(
        lambda hidden, weight, **options: linear_token_logprobs(hidden, weight, labels.to(hidden.device), **options),
        lambda logits: token_logprobs(logits, labels.to(logits.device)),
    )

    def logprobs(layout: plan.Plan, inputs: dict[str, Any]) -> Tensor:
        found, this = trunk.run(lm, layout, inputs, head, verdict.configs)
        passes.append(this)
        return found[-_CLEAN_TOKENS:].float().cpu()

    def padded(layout: plan.Plan) -> Tensor:
        inputs = {"input_ids": _IDS.flatten()[layout.tokens], "attention_mask": layout.attended.long()}
        return logprobs(layout, {name: value.to(device) for name, value in inputs.items()})

    def packed(positions: Tensor, poisoned: bool = False) -> Tensor:
        layout = plan.packed(_IDS, _ATTENDED, _TRAINED, positions)
        first = (layout.tokens < _IDS[:2].numel())[..., None] & poisoned
        embedding = lm.inner.get_input_embeddings()
        with embedding.register_forward_hook(lambda _, __, out: out.masked_fill(first.to(out.device), torch.nan)):
            return logprobs(layout, trunk.packed_inputs(layout, ids, positions))

    unpadded, left_padded = padded(plan.trimmed(_ATTENDED, _TRAINED, True)), padded(plan.whole(_ATTENDED, _TRAINED))
    counted, columns = _ATTENDED.cumsum(1) - 1, torch.arange(8).expand(4, 8)
    found, by_column, backwards = packed(counted, poisoned=True), packed(columns), packed(7 - columns)

    if (this := passes[-1]) is None or this.refusal or this.dtype is None:
        return (this and this.refusal) or "it does not use transformers' attention interface"
    if not found.isfinite().all():  # a NaN crosses any path, however small its weight is today
        return "it mixes tokens outside attention"
    rounding = 0.25 if this.dtype.itemsize == 2 else 1e-3 if device.type == "cpu" else 1e-2
    if torch.equal(backwards, by_column) or not _distance(found, unpadded) < rounding:
        return "a token's result depends on more than its sequence and its position_ids"
    with_padding, without = _distance(by_column, left_padded), _distance(found, left_padded)
    if min(with_padding, without) < rounding:
        verdict.counts_padding = with_padding < min(rounding, 4 * without + 1e-5)  # rotary positions fit either
    return None


@torch.compiler.disable
def verdict(lm: CausalLM, device: torch.device) -> Verdict:
    if lm.outer not in _verdicts:
        owners = [module for module in lm.inner.modules() if hasattr(getattr(module, "config", None), "sub_configs")]
        found = Verdict(configs=list({id(owner.config): owner.config for owner in owners}.values()))
        try:
            with _undisturbed(lm.outer, device):
                reason = _obstacle(lm) or _try(lm, found, device)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # if the model itself is at fault, the real pass says so
            reason = f"a trial failed with {type(error).__name__}: {str(error)[:200]}"
        _verdicts[lm.outer] = found
        if reason:
            found.refuse(reason)
    return _verdicts[lm.outer]
