"""Random batches, and the comparison of a back end with the reference in fp64."""

from typing import NamedTuple

import torch

from tepo_kernels import reference, tepo_loss, token_logprobs

DTYPES = [torch.float32, torch.bfloat16, torch.float16]


class Batch(NamedTuple):
    logits: torch.Tensor
    old_logp: torch.Tensor
    adv: torch.Tensor
    mask: torch.Tensor
    labels: torch.Tensor


def rollout(logits, *, log_ratios=None, adv=None, mask=None, **softmax):
    """Samples labels from the logits. By default every sequence is live, with a ratio near 1 but not at it."""
    batch, length, _ = logits.shape
    labels = torch.distributions.Categorical(logits=logits.double()).sample()
    labels[:, 0] = torch.randint(logits.shape[-1], (batch,))  # and one unlikely token each
    mask = torch.ones(batch, length, dtype=torch.bool) if mask is None else torch.as_tensor(mask).bool()
    logp, _ = reference.token_logprobs(logits.double(), labels, mask, **softmax)
    log_ratios = torch.linspace(-0.1, 0.15, batch) if log_ratios is None else torch.tensor(log_ratios)
    noise = 0.3 * torch.randn(batch, length) * mask
    noise -= noise.sum(1, keepdim=True) / mask.sum(1, keepdim=True).clamp(min=1)
    adv = torch.tensor([1.5, -0.5]).repeat(batch)[:batch] if adv is None else torch.as_tensor(adv)
    return Batch(logits, (logp - log_ratios[:, None] - noise).float(), adv, mask, labels)


def make_batch(batch=2, length=2, vocab=211, dtype=torch.float32, spread=2.0, **options):
    return rollout((spread * torch.randn(batch, length, vocab)).to(dtype), **options)


def on(target, value):
    """Moves a tensor with its strides and offset, which `.to` would not keep."""
    if not isinstance(value, torch.Tensor) or target.device == "cpu":
        return value
    whole = value.new_empty(0).set_(value.untyped_storage()).to(target.device)
    return whole.as_strided(value.shape, value.stride(), value.storage_offset())


def loss_and_grad(target, batch, upstream=1.0, **options):
    logits = on(target, batch[0]).detach().requires_grad_()
    options = {name: on(target, value) for name, value in options.items()}
    loss = tepo_loss(logits, *(on(target, tensor) for tensor in batch[1:]), backend=target.backend, **options)
    return loss.detach().cpu(), torch.autograd.grad(loss * upstream, logits)[0].cpu()


def true_loss_and_grad(batch, upstream=1.0, one_pass=False, **options):
    logits = batch.logits.detach().double().requires_grad_()
    loss = reference.tepo_loss(logits, batch.old_logp, batch.adv.double(), batch.mask, batch.labels, **options)
    return loss.detach(), torch.autograd.grad(loss * upstream, logits)[0]


def logprobs(target, logits, labels, mask=None, **options):
    """The leaf that the logits became, then logp and entropy."""
    leaf, labels = on(target, logits).detach().requires_grad_(), torch.as_tensor(labels)
    options = {"return_entropy": True, "backend": target.backend, **options}
    logp, entropy = token_logprobs(leaf, on(target, labels), on(target, mask), **options)
    return leaf, logp.cpu(), entropy.cpu()


def relative_error(found, expected):
    expected = expected.cpu().double()
    return ((found.cpu().double() - expected).norm() / expected.norm().clamp(min=1e-300)).item()


def assert_gradient(target, found, expected):
    """1e-5 in fp32. In 16 bits, twice the error of rounding the truth, or of truncating it under the interpreter."""
    bound = 1e-5
    if found.dtype == torch.bfloat16 and target.truncates_bf16:
        bound += 2 * relative_error((expected.float().view(torch.int32) & ~0xFFFF).view(torch.float32), expected)
    elif found.itemsize == 2:
        bound = max(bound, 2 * relative_error(expected.to(found.dtype), expected))
    assert found.shape == expected.shape
    assert relative_error(found, expected) <= bound


def assert_exact(target, batch, upstream=1.0, inplace=False, **options):
    expected_loss, expected_grad = true_loss_and_grad(batch, upstream, **options)
    loss, grad = loss_and_grad(target, batch, upstream, inplace=inplace, **options)
    assert (loss.dtype, grad.dtype) == (torch.float32, batch.logits.dtype)
    torch.testing.assert_close(loss.double(), expected_loss, rtol=1e-5, atol=1e-5)
    assert_gradient(target, grad, expected_grad)
    return loss, grad
