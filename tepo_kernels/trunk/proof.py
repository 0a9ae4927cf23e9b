"""The leanest mode in which a model gives its own log-probs. It is found by trial, once, and no name is trusted.

A sharded model needs all its ranks to make the same passes. So only the made-up rows, which all have, decide what is
tried next.
"""

import dataclasses
import warnings
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from . import positionwise, trial
from .causal_lm import CausalLM
from .forward import Parts
from .layout import Mode
from .positionwise.calls import Prefixes
from .trial import Trial

REAL_ROWS, REAL_TOKENS = 3, 2048  # of the first real batch that are checked too
_LONE = 2  # the made-up row that shares nothing, and lies in the middle of the flat row


@dataclasses.dataclass
class Verdict:
    parts: Parts
    mode: Mode = Mode.FLAT
    agreed: Mode = Mode.FLAT  # the mode on every rank, before any saw rows of its own
    reason: str | None = None  # why it is not flat
    counts_padding: bool | None = None  # how it numbers padded tokens if given no positions; None if unknown
    confirmed: bool = False  # on real rows

    def fall_back(self, mode: Mode, reason: str) -> None:
        self.mode, self.reason = mode, reason
        if not mode.shares:
            message = f"The trunk cannot be packed, since {reason}; it runs {mode.value}. pack=False silences this."
            warnings.warn(message, stacklevel=2)


_verdicts: weakref.WeakKeyDictionary[nn.Module, dict[Any, Verdict]] = weakref.WeakKeyDictionary()


def _guarded(attempt: Callable[..., str | None], *arguments: Any) -> str | None:
    try:
        return attempt(*arguments)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # if the model itself is at fault, the real pass says so
        return f"a trial failed with {type(error).__name__}: {str(error)[:200]}"


def _reads_whole_rows(lm: CausalLM) -> str | None:
    """No trial shows this while the adapter is still zero, and under checkpointing PEFT would refuse a second pass."""
    configs = [config for owner in (*lm.wrappers, lm.inner) for config in vars(owner).get("peft_config", {}).values()]
    if any(getattr(config, "alora_invocation_tokens", None) for config in configs):
        return "an activated LoRA looks for its trigger in each whole row"
    return None


def _not_apart(rows: Trial) -> str | None:
    """Every row becomes a start of the first, which fills the experts of a router with a capacity, and one is NaN."""
    places = rows.counted.clamp(min=0)
    found = rows.run(Mode.PADDED, poisoned=_LONE, ids=rows.rows.ids[0][places]).logp
    expected = rows.truth.logp[0][places].index_fill(0, torch.tensor(_LONE), torch.nan)
    if found[~expected.isnan()].isnan().any():
        return "its rows affect each other"
    if trial.distance(found, expected) > rows.limit:
        return "a token's result depends on the tokens after it, or on the other rows"
    return None


def _counts_padding(rows: Trial) -> bool | None:
    """Rotary positions fit either answer. False is the better one, since rows of any length can then share."""
    own = rows.run(Mode.WHOLE)
    if rows.agree(own, rows.truth):
        return False
    return (rows.lm.takes("position_ids") and rows.agree(rows.run(Mode.PADDED, rows.columns), own)) or None


def _not_flat(rows: Trial) -> str | None:
    """What can be seen without a run comes first, and what a tiny batch is too short to show."""
    model = rows.lm.inner
    if getattr(model, "_is_stateful", False):
        return f"a {type(model).__name__} carries a state from token to token"
    if not getattr(model, "_supports_attention_backend", False):
        return f"a {type(model).__name__} does not use transformers' attention interface"
    if not rows.lm.takes("position_ids"):
        return f"a {type(model).__name__} takes no position_ids"
    if getattr(model.config.get_text_config(), "attn_temperature_tuning", False):
        return "it scales attention by a token's place in the row"

    found = rows.run(Mode.FLAT, rows.counted, poisoned=_LONE)
    if found.refusal:
        return found.refusal
    clean = rows.truth._replace(logp=rows.truth.logp.index_fill(0, torch.tensor(_LONE), torch.nan))
    scored = ~clean.logp.isnan()
    if found.logp[scored].isnan().any():  # a NaN crosses any path, however small its weight is today
        return "it mixes tokens outside attention"
    heeded = not torch.equal(rows.run(Mode.FLAT, rows.columns.flip(1), _LONE).logp[scored], found.logp[scored])
    if not (heeded and rows.agree(found, clean)):
        return "a token's result depends on more than its sequence and its position_ids"
    return None


def _not_shared(rows: Trial) -> str | None:
    plan = rows.layout(Mode.SHARED)
    assert plan.tree is not None
    prefixes, real = Prefixes(plan.tree, rows.device), plan.copies.to(rows.device)
    with positionwise.discovering(
        rows.lm.trunk_modules(), prefixes, real, max(32 * rows.rounding.epsilon, 1e-4)
    ) as forms:
        rows.run(Mode.PADDED)
    if not forms:
        return "none of its modules takes the rows' tokens one by one"
    rows.parts.modules = positionwise.Modules(forms)
    return None if rows.agree(rows.run(Mode.SHARED), rows.truth) else "sharing its modules changes its log-probs"


def _judge(lm: CausalLM, found: Verdict, device: torch.device) -> tuple[Mode, str | None]:
    if reason := _reads_whole_rows(lm):
        return Mode.WHOLE, reason
    rows = Trial(lm, found.parts, trial.made_up(lm), device)
    if reason := _guarded(_not_apart, rows):
        return Mode.WHOLE, reason
    found.counts_padding = _counts_padding(rows)
    if not (reason := _guarded(_not_flat, rows)):
        return Mode.FLAT, None
    if second := _guarded(_not_shared, rows):
        return Mode.PADDED, f"{reason}, and {second}"
    return Mode.SHARED, reason


def _build(model: nn.Module) -> tuple[Any, ...]:
    """Changes if modules come or go, or adapters are switched."""
    modules = list(model.modules())
    tuned = next((vars(module) for module in modules if "_disable_adapters" in vars(module)), {})
    return len(modules), tuned.get("_disable_adapters"), str(tuned.get("_active_adapter"))


@torch.compiler.disable
def verdict(lm: CausalLM, device: torch.device) -> Verdict:
    known, build = _verdicts.setdefault(lm.outer, {}), _build(lm.outer)
    if build not in known:
        owners = [module for module in lm.inner.modules() if hasattr(getattr(module, "config", None), "sub_configs")]
        found = Verdict(Parts(list({id(owner.config): owner.config for owner in owners}.values())))

        def judge() -> str | None:
            found.agreed = Mode.WHOLE  # should even the plain passes fail
            with trial.undisturbed(lm.outer, device):
                found.agreed, reason = _judge(lm, found, device)
            return reason

        reason = _guarded(judge)
        known[build] = found
        if reason:
            found.fall_back(found.agreed, reason)
    return known[build]


@torch.compiler.disable
def confirm(lm: CausalLM, found: Verdict, ids: Tensor, attended: Tensor, device: torch.device) -> None:
    """Made-up rows hold no token that means something to the model, and are shorter than any window."""
    if found.confirmed or not found.mode.shares:
        return
    rows = sorted(row[keep][:REAL_TOKENS].tolist() for row, keep in zip(ids, attended, strict=True) if keep.sum() > 1)
    rows = (rows if len(rows) <= REAL_ROWS else rows[: REAL_ROWS - 1] + rows[-1:]) or trial.made_up(lm)

    def differs() -> str | None:
        with trial.undisturbed(lm.outer, device):
            real = Trial(lm, found.parts, rows, device)
            lean = real.run(found.mode, real.counted if found.mode is Mode.FLAT else None)
        agrees = real.agree(lean, real.truth)
        return lean.refusal or (None if agrees else "on the first batch, sharing changed its log-probs")

    reason, found.confirmed = _guarded(differs), True
    if reason:
        found.fall_back(Mode.WHOLE, reason)


def mode(model: nn.Module, device: torch.device) -> Mode:
    """How this model will run. All ranks get one answer, and must ask together."""
    return verdict(CausalLM(model), device).agreed


def describe(model: nn.Module, device: torch.device) -> dict[str, str]:
    """How the trunk and the head run, and why, in words."""
    found = verdict(lm := CausalLM(model), device)
    trunk = found.mode.value + (f"; not flat, since {found.reason}" if found.reason else "")
    obstacle = lm.obstacle_to_fusing()
    return {"trunk": trunk, "head": f"the model's own logits, since {obstacle}" if obstacle else "fused"}
