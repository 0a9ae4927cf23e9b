"""This module notices weights that move while a prefix is kept, and stops a step whose gradient is incomplete."""

import functools
import weakref
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import register_optimizer_step_pre_hook

from ..._compat import deepspeed_internals, torch_internals
from ..._op.transfers import read_together
from ..model.prepared import PreparedModel

# A write through `.data` leaves no other trace, so a few numbers of a few weights are compared.
_SAMPLED_WEIGHTS = 8
_SAMPLED_NUMBERS = 256

INCOMPLETE = (
    "The gradient is incomplete: some parts have borrowed a prefix, and the part that runs it has had no backward "
    "pass. Give every part its backward pass before the weights move, or zero the gradients and start again."
)

_watches: "weakref.WeakSet[Watch]" = weakref.WeakSet()
_in_debt: "set[Watch]" = set()  # These must outlive a loop that was left early.


@functools.cache
def _watch_all_optimisers() -> None:
    register_optimizer_step_pre_hook(_before_a_step)


def _before_a_step(optimizer: torch.optim.Optimizer, *_: Any) -> None:
    for watch in list(_watches):
        watch.before_a_step_of(optimizer)


class Watch:
    """Watches one model, in the state in which it began to keep a prefix."""

    def __init__(self, model: PreparedModel) -> None:
        self._prepared = weakref.ref(model)
        self._model = weakref.ref(model.lm.outer)
        self._has_been_stepped = False
        self._gradients_when_left: list[weakref.ref[Tensor]] | None = None
        self._weights = [] if model.ranks.groups else [weakref.ref(each) for each in _whole_weights(model.lm.outer)]
        self._state = self._state_of_the_weights()

        for other in list(_in_debt):
            if other._model() is None or (other._model() is model.lm.outer and other._may_be_forgotten()):
                other.note_no_debt()
        _watch_all_optimisers()
        _watches.add(self)

    def _state_of_the_weights(self) -> tuple[list[int], list[Tensor]]:
        weights = [weight for reference in self._weights if (weight := reference()) is not None]
        trained = [weight for weight in weights if weight.requires_grad]
        samples = []
        for weight in trained[:: len(trained) // _SAMPLED_WEIGHTS + 1]:
            numbers = weight.detach().flatten()
            samples.append(numbers[:: len(numbers) // _SAMPLED_NUMBERS + 1].clone())
        return list(map(torch_internals.version_of, weights)), samples

    def finds_no_change(self, model: PreparedModel) -> bool:
        """A model is prepared anew if its adapters, its hooks or its modes change."""
        if self._has_been_stepped or self._prepared() is not model:
            return False
        versions, samples = self._state_of_the_weights()
        old_versions, old_samples = self._state
        if versions != old_versions or len(samples) != len(old_samples):
            return False
        on_the_host = read_together([*samples, *old_samples])
        now, before = on_the_host[: len(samples)], on_the_host[len(samples) :]
        return all(map(torch.equal, map(torch.nan_to_num, now), map(torch.nan_to_num, before)))

    def note_a_debt(self) -> None:
        _in_debt.add(self)

    def note_no_debt(self) -> None:
        _in_debt.discard(self)

    def note_a_lost_debt(self) -> None:
        """The next step will be refused, unless the gradients have been zeroed by then."""
        self._gradients_when_left = list(map(weakref.ref, self._gradients()))

    def _gradients(self) -> list[Tensor]:
        model = self._model()
        return [] if model is None else [each.grad for each in model.parameters() if each.grad is not None]

    def _gradients_were_zeroed(self) -> bool:
        if not self._gradients_when_left:
            return False
        earlier = {id(reference()) for reference in self._gradients_when_left}
        same = [gradient for gradient in self._gradients() if id(gradient) in earlier]
        return not any((each.to_local() if hasattr(each, "to_local") else each).any() for each in same)

    def _may_be_forgotten(self) -> bool:
        """ZeRO hides its gradients, so there a new walk is taken to start from zeros."""
        return self._gradients_when_left == [] or self._gradients_were_zeroed()

    def before_a_step_of(self, optimizer: torch.optim.Optimizer) -> None:
        model = self._model()
        if model is None or not _trains(optimizer, model):
            return
        is_incomplete = self in _in_debt and not self._gradients_were_zeroed()
        self.note_no_debt()
        if is_incomplete:
            raise RuntimeError(INCOMPLETE)
        self._has_been_stepped = True


def _whole_weights(model: nn.Module) -> list[Tensor]:
    """Leaves out the weights that a wrapper gathers, casts or offloads, since those change without a step."""
    if any(map(torch_internals.is_fsdp1_wrapper, model.modules())) or _fsdp2_weights(model):
        return []
    weights = [each for each in model.parameters() if type(each) is nn.Parameter and not each.is_meta]
    return [each for each in weights if not deepspeed_internals.is_partitioned(each) and not each.is_inference()]


def _fsdp2_weights(model: nn.Module) -> list[Tensor]:
    return [weight for module in model.modules() for weight in torch_internals.fsdp2_parameters(module)]


def _trains(optimizer: torch.optim.Optimizer, model: nn.Module) -> bool:
    """A DeepSpeed engine gives its optimiser flat copies of the weights."""
    if optimizer is getattr(model, "basic_optimizer", None):
        return True
    own = set(map(id, (*model.parameters(), *_fsdp2_weights(model))))
    return any(id(weight) in own for group in optimizer.param_groups for weight in group["params"])
