"""This section compares each op's value and gradient, on each back end, with the reference in fp64."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from harness import Case, Result, Setup
from harness.workloads import LossInputs, loss_inputs
from torch import Tensor

import tepo_kernels
from tepo_kernels import backends as backend_registry
from tepo_kernels import reference

from . import native

# These bound the relative error of a gradient. A head in bf16 also rounds its logits, and gets twice the bound.
_BOUNDS = {torch.float32: 1e-5, torch.bfloat16: 2**-7}
_SOFTMAX = {"temperature": 0.7, "softcap": 30.0}
_HIDDEN = 64


class Check(NamedTuple):
    name: str
    leaves: list[Tensor]
    ours: Callable[..., Tensor]  # It takes the leaves and a back end.
    exact: Callable[..., Tensor]  # It takes the leaves in fp64.


def _inputs_for(logits: Tensor, **softmax: float) -> LossInputs:
    """Returns a ragged batch, in which the first sequence is clipped and the last has no advantage."""
    labels = torch.randint(logits.shape[2], logits.shape[:2], device=logits.device)
    logp, _ = reference.token_logprobs(logits.double(), labels, torch.ones_like(labels), **softmax)
    inputs = loss_inputs(logp.float(), labels, ragged=True)
    inputs.old_logp[0] -= 0.5
    return inputs


def _checks_from_logits(logits: Tensor) -> Iterator[Check]:
    def loss(name: str, inputs: LossInputs, softmax: dict[str, float], **options: bool) -> Check:
        return Check(
            name,
            [logits],
            lambda leaf, backend: tepo_kernels.tepo_loss(leaf, *inputs, backend=backend, **softmax, **options),
            lambda leaf: reference.tepo_loss(leaf, *inputs, **softmax),
        )

    inputs = _inputs_for(logits)
    yield loss("tepo_loss", inputs, {})
    yield loss("tepo_loss, in place", inputs, {}, inplace=True)
    yield loss("tepo_loss, one pass", inputs._replace(old_logp=None), {}, one_pass=True)
    yield loss("tepo_loss, with a softcap", _inputs_for(logits, **_SOFTMAX), _SOFTMAX)

    def with_entropy(leaf: Tensor, backend: str) -> Tensor:
        return torch.stack(tepo_kernels.token_logprobs(leaf, inputs.labels, return_entropy=True, backend=backend))

    def exact_with_entropy(leaf: Tensor) -> Tensor:
        return torch.stack(reference.token_logprobs(leaf, inputs.labels, torch.ones_like(inputs.mask)))

    yield Check("token_logprobs, with entropy", [logits], with_entropy, exact_with_entropy)

    ids = torch.randint(logits.shape[2], (*logits.shape[:2], 8), device=logits.device)
    at_ids = functools.partial(tepo_kernels.logprobs_at, ids=ids)
    yield Check("logprobs_at", [logits], at_ids, lambda leaf: leaf.log_softmax(2).gather(2, ids))

    # The target is nearly the model, so that the hardware's own exp2 is tried where errors would show most.
    target = logits + 0.02 * torch.randn_like(logits)
    for kind in ("reverse_kl", "forward_kl", "jsd"):
        ours = functools.partial(tepo_kernels.token_divergence, target_logits=target, mask=inputs.mask, kind=kind)
        exact = functools.partial(
            reference.token_divergence, target_logits=target.double(), mask=inputs.mask, kind=kind
        )
        yield Check(f"token_divergence, {kind}", [logits], ours, exact)


def _checks_from_hidden_states(hidden: Tensor, weight: Tensor) -> Iterator[Check]:
    vocab = len(weight)
    inputs = _inputs_for(F.linear(hidden.double(), weight.double()))
    one_sequence = hidden.shape[1] * vocab * weight.itemsize

    def loss(name: str, inputs: LossInputs, **options: Any) -> Check:
        return Check(
            name,
            [hidden, weight],
            lambda *leaves, backend: tepo_kernels.linear_tepo_loss(*leaves, *inputs, backend=backend, **options),
            lambda *leaves: reference.tepo_loss(F.linear(*leaves), *inputs),
        )

    yield loss("linear_tepo_loss", inputs)
    yield loss("linear_tepo_loss, in several windows", inputs, max_logits_bytes=one_sequence)
    yield loss("the same, on-policy", inputs._replace(old_logp=None), max_logits_bytes=one_sequence)

    teacher = (hidden.flip(2), weight)

    def distilled(*leaves: Tensor, backend: str) -> Tensor:
        options = {"max_logits_bytes": one_sequence, "backend": backend}
        return tepo_kernels.linear_divergence_loss(*leaves, *teacher, inputs.mask, **options)

    def exactly_distilled(*leaves: Tensor) -> Tensor:
        target = F.linear(*map(Tensor.double, teacher))
        return reference.token_divergence(F.linear(*leaves), target, inputs.mask).sum() / inputs.mask.sum()

    yield Check("linear_divergence_loss", [hidden, weight], distilled, exactly_distilled)

    support = (inputs.labels[..., None] + torch.arange(4, device=weight.device)) % vocab
    on_a_support = functools.partial(tepo_kernels.linear_token_logprobs, labels=inputs.labels, support=support)

    def exact_on_a_support(*leaves: Tensor) -> Tensor:
        return F.linear(*leaves).gather(2, support).log_softmax(2)[..., 0]

    yield Check("linear_token_logprobs, on a support", [hidden, weight], on_a_support, exact_on_a_support)


def _value_and_gradient(function: Callable[..., Tensor], leaves: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
    leaves = [leaf.clone().requires_grad_() for leaf in leaves]
    value = function(*leaves)
    upstream = torch.linspace(1, 2, value.numel(), device=value.device).view_as(value)
    return value.detach().double(), list(torch.autograd.grad((value * upstream).sum(), leaves))


def _result_of(check: Check, backend: str) -> Result:
    value, gradients = _value_and_gradient(functools.partial(check.ours, backend=backend), check.leaves)
    exact_value, exact_gradients = _value_and_gradient(check.exact, [leaf.double() for leaf in check.leaves])

    # Advantages may cancel in a loss, so its error is not relative.
    value_error = float((value - exact_value).abs().max() / exact_value.abs().max().clamp(min=1))
    pairs = zip(gradients, exact_gradients, strict=True)
    gradient_error = float(torch.stack([(own - exact).norm() / exact.norm() for own, exact in pairs]).max())

    bound = _BOUNDS[check.leaves[0].dtype] * len(check.leaves)
    result = Result(check.name, figures={"Value's error": value_error, "Gradient's error": gradient_error})
    if not (value_error < bound and gradient_error < bound):
        result.problem = f"is off by more than {bound:.2g}."
    return result


def _cases_of(backend: str, setup: Setup) -> Iterator[Case]:
    length = 2 if setup.quick else 32

    # With an odd vocabulary, the rows are unaligned.
    sizes = [(torch.bfloat16, 152_064), (torch.bfloat16, 50_257), (torch.float32, 50_257)]
    for dtype, vocab in [(torch.bfloat16, 304), (torch.float32, 257)] if setup.quick else sizes:
        torch.manual_seed(0)
        draw = functools.partial(torch.randn, dtype=dtype, device=setup.device)
        checks = list(_checks_from_logits(3 * draw(4, length, vocab)))
        checks += _checks_from_hidden_states(draw(4, length, _HIDDEN), draw(vocab, _HIDDEN) / _HIDDEN**0.5)

        title = f"{backend}, {setup._replace(dtype=dtype).dtype_name}, a vocabulary of {vocab:,}"
        yield Case(title, [_result_of(check, backend) for check in checks])


def backends(setup: Setup) -> Iterator[Case]:
    """The native back end comes last, since it may have to be built."""
    for backend in ("triton", "torch", "cpu" if setup.on_a_cpu else "cuda"):
        reason = None if backend in ("triton", "torch") else native.build_if_missing(setup)
        reason = reason or backend_registry.why_not(backend, setup.device, torch.float32)
        if reason is None:
            yield from _cases_of(backend, setup)
        elif backend == "triton":
            yield Case(backend, problem=f"The default back end cannot run, since {reason}.")
        else:
            yield Case(backend, notes=[f"It was not checked, since {reason}."])
