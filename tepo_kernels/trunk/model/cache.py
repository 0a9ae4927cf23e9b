"""`prepare` runs a model's trials once, and runs them again only if the model changes."""

import collections
import dataclasses
import threading
import weakref
from collections.abc import Hashable
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import nn

from ..positions.rotary import LengthDependentRotary
from ..ranks import Ranks
from ..running.fused_head import FusedHead
from ..trials import modes
from ..trials.rounding import Tf32
from . import compiling
from .fingerprint import fingerprint
from .language_model import LanguageModel, find_language_model
from .prepared import PreparedModel

# A trainer moves between a few states, such as training and evaluation with the adapter on and off.
_STATES_KEPT = 16


@dataclasses.dataclass
class _Entry:
    lock: AbstractContextManager[Any] = dataclasses.field(default_factory=threading.RLock)
    states: collections.OrderedDict[Hashable, PreparedModel] = dataclasses.field(
        default_factory=collections.OrderedDict
    )


# There is one entry for each transformers model, whatever wrappers it is reached through.
_entries: weakref.WeakKeyDictionary[nn.Module, _Entry] = weakref.WeakKeyDictionary()
_entries_lock = threading.Lock()


@torch.compiler.disable
def prepare(
    model: nn.Module, device: torch.device, *, pack: bool = True, head_casts_to_fp32: bool = False
) -> PreparedModel:
    """Returns what we know about the model as it is now. The ranks that shard a model must all call this together.

    Args:
        model: A causal language model, bare or inside wrappers. The caller must keep it alive.
        device: The device of its inputs.
        pack: False skips the trials, and every batch then runs as it is.
        head_casts_to_fp32: The head's `forward` was patched to multiply in fp32, and to do nothing else.
    """
    _, inner = find_language_model(model)
    with _entries_lock:
        entry = _entries.setdefault(inner, _Entry())

    with entry.lock:
        precision = torch.is_autocast_enabled(device.type), Tf32.now(device), head_casts_to_fp32
        state = (fingerprint(model), device, precision, pack)
        known = entry.states.get(state)
        ranks = known.ranks if known else Ranks.that_shard(model, device)

        # A hook may have been added on one rank alone, but the trials need all of them.
        if not ranks.any(known is None or known.is_stale):
            assert known is not None
            entry.states.move_to_end(state)
            return known

        lm = LanguageModel(model)
        head = FusedHead(lm, head_casts_to_fp32)
        prepared = PreparedModel(lm, head, LengthDependentRotary(lm), ranks, entry.lock, pack)
        if pack:
            compiling.compile_layers_without_their_decorators(lm)
            modes.choose(prepared, device)
        entry.states[state] = prepared
        if len(entry.states) > _STATES_KEPT:
            entry.states.popitem(last=False)
        return prepared
