"""These helpers compare a divergence with the reference in fp64."""

import torch

from tepo_kernels import reference, token_divergence

from .batches import assert_gradient, on

KINDS = ["reverse_kl", "forward_kl", "jsd"]


def sides(*shape, dtype=torch.float32, spread=2.0):
    """Returns the logits of a model, and those of a target that is somewhat like it."""
    logits = spread * torch.randn(*shape)
    return logits.to(dtype), (logits + 0.5 * spread * torch.randn(*shape)).to(dtype)


def _gradient(leaf, value, entropy, upstream, on_entropy):
    """By default each token has an upstream gradient of its own, and the first has 1."""
    if upstream is None:
        upstream = torch.linspace(1, -0.5, value.numel()).view(value.shape)
    loss = (value * upstream).sum()
    return torch.autograd.grad(loss + on_entropy * entropy.sum() if on_entropy else loss, leaf)[0]


def ours(target, logits, targets, mask=None, upstream=None, entropy=0, **options):
    """Returns the divergence, the entropy if it has a weight, and the gradient of their weighted sum."""
    leaf = on(target, logits).detach().requires_grad_()
    options |= {"backend": target.backend, "return_entropy": bool(entropy)}
    results = token_divergence(leaf, on(target, targets), on(target, mask), **options)
    value, own_entropy = (results[0].cpu(), results[1].cpu()) if entropy else (results.cpu(), None)
    return value, own_entropy, _gradient(leaf, value, own_entropy, upstream, entropy).cpu()


def truth(logits, targets, mask=None, upstream=None, entropy=0, **options):
    leaf = logits.detach().double().requires_grad_()
    mask = torch.ones(logits.shape[:-1]) if mask is None else mask
    positions = tuple(map(slice, mask.shape))
    value = reference.token_divergence(leaf[positions], targets.double()[positions], mask, **options)

    softmax = {name: options[name] for name in ("temperature", "softcap") if name in options}
    real_ids = leaf[positions][..., : options.get("vocab_size")]
    _, own_entropy = reference.token_logprobs(real_ids, torch.zeros_like(mask).long(), mask, **softmax)
    return value.detach(), own_entropy.detach(), _gradient(leaf, value, own_entropy, upstream, entropy)


def assert_exact(target, logits, targets, mask=None, **options):
    value, entropy, grad = ours(target, logits, targets, mask, **options)
    true_value, true_entropy, true_grad = truth(logits, targets, mask, **options)
    assert (value.dtype, grad.dtype) == (torch.float32, logits.dtype)
    torch.testing.assert_close(value.double(), true_value, rtol=1e-5, atol=1e-6)
    if entropy is not None:
        torch.testing.assert_close(entropy.double(), true_entropy, rtol=1e-5, atol=1e-6)
    assert_gradient(target, grad, true_grad)
    return grad
