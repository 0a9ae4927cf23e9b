"""Stand-ins for a GPU's attention kernels, so that our calls, and torch's own masks and autograd, run on CPU tensors.

The limits are those of torch's flash_api.cpp and sdp_utils.cpp. Attention that a GPU would give to cuDNN, or to the
math kernel that builds every score, fails.
"""

import contextlib
import itertools
from unittest import mock

import torch
import torch.nn.functional as F
from torch.nn.attention import bias

from tepo_kernels.trunk.passes.flat import attention, buckets

aten = torch.ops.aten
UPPER_LEFT, LOWER_RIGHT = 1, 2


def _scores(q, k, scale, shift, left=-1, mask=None):
    """q and k are [...,heads,tokens,size]. Query i sees keys up to i + shift, and `left` of those before that."""
    scores = q.float() @ k.float().repeat_interleave(q.shape[-3] // k.shape[-3], -3).mT * (scale or q.shape[-1] ** -0.5)
    gap = torch.arange(q.shape[-2])[:, None] + (k.shape[-2] if shift is None else shift) - torch.arange(k.shape[-2])
    return (scores if mask is None else scores + mask).masked_fill((gap < 0) | ((gap > left) & (left >= 0)), -torch.inf)


def _forward(q, k, v, *how):
    with torch.autocast("cpu", enabled=False):
        scores = _scores(q, k, *how)
        out = scores.softmax(-1) @ v.float().repeat_interleave(q.shape[-3] // k.shape[-3], -3)
        return out.to(q.dtype), scores.logsumexp(-1)


def _backward(grad, q, k, v, out, lse, scale, *how):
    """From what forward saved, as the real kernels do."""
    groups, scale = q.shape[-3] // k.shape[-3], scale or q.shape[-1] ** -0.5
    p, grad = (_scores(q, k, scale, *how) - lse[..., None]).exp(), grad.float()
    wide_k, wide_v = (x.float().repeat_interleave(groups, -3) for x in (k, v))
    dscores = scale * p * (grad @ wide_v.mT - (grad * out).sum(-1, keepdim=True))
    dk, dv = (x.unflatten(-3, (-1, groups)).sum(-3) for x in (dscores.mT @ q.float(), p.mT @ grad))
    return [x.to(q.dtype) for x in (dscores @ wide_k, dk, dv)]


class Gpu:
    def __init__(self, ampere):
        self.ampere = ampere
        self.calls = []
        self.masks = []

    def takes_flash(self, params, debug=False):
        q, k, v = params.query, params.key, params.value
        sizes = q.shape[3] == k.shape[3] == v.shape[3] <= 256
        heads = q.shape[1] == k.shape[1] or params.enable_gqa
        square = not params.is_causal or q.shape[2] == k.shape[2]
        return self.ampere and q.itemsize == 2 and params.attn_mask is None and sizes and heads and square

    def takes_efficient(self, params, debug=False):
        q, k, v = params.query, params.key, params.value
        aligned = all(x.shape[3] * x.itemsize % 16 == 0 for x in (q, v))
        return aligned and q.shape[1] == k.shape[1] and (self.ampere or q.dtype != torch.bfloat16)

    def _check_flash(self, q, k, v):
        assert self.ampere and q.dtype == k.dtype == v.dtype and q.dtype in (torch.float16, torch.bfloat16)
        assert q.shape[-1] == k.shape[-1] == v.shape[-1] <= 256 and q.shape[-1] % 8 == 0
        assert q.stride(-1) == k.stride(-1) == v.stride(-1) == 1 and q.shape[1] % k.shape[1] == 0

    def _sequences(self, q, k, v, cu_q, cu_k, max_q, max_k, dropout, is_causal, named):
        """Yields each sequence's queries, its keys, and the arguments of `_scores`."""
        self._check_flash(q, k, v)
        left, right = named["window_size_left"], 0 if is_causal else named["window_size_right"]
        assert right == 0 or (left, right) == (-1, -1)
        assert max_q > 1 or right == 0, "the kernel would rearrange grouped heads for decoding"
        assert cu_q.dtype == cu_k.dtype == torch.int32 and cu_q.shape == cu_k.shape and len(cu_q) > 1 and not dropout
        assert (cu_q[0], cu_k[0], cu_q[-1], cu_k[-1]) == (0, 0, len(q), len(k))
        assert type(max_q) is type(max_k) is int and max_q >= cu_q.diff().max() and max_k >= cu_k.diff().max()
        for queries, keys in zip(itertools.pairwise(cu_q.tolist()), itertools.pairwise(cu_k.tolist()), strict=True):
            i, j = slice(*queries), slice(*keys)
            yield i, j, (named.get("scale"), len(k[j]) - len(q[i]) if right == 0 else None, left)

    def varlen(self, q, k, v, cu_q, cu_k, max_q, max_k, dropout, causal, debug, **named):
        self.calls.append("varlen")
        out, lse = torch.empty_like(q), torch.empty(q.shape[1], len(q))
        for i, j, how in self._sequences(q, k, v, cu_q, cu_k, max_q, max_k, dropout, causal, named):
            part, lse[:, i] = _forward(*(x.transpose(0, 1) for x in (q[i], k[j], v[j])), *how)
            out[i] = part.transpose(0, 1)
        return out, lse, torch.zeros(2, dtype=torch.uint64), torch.empty(()), torch.empty(0)

    def varlen_backward(self, grad, q, k, v, out, lse, cu_q, cu_k, max_q, max_k, dropout, causal, *_, **named):
        dq, dk, dv = map(torch.empty_like, (q, k, v))
        assert lse.shape == (q.shape[1], len(q)) and lse.is_contiguous() and out.dtype == grad.dtype == q.dtype
        for i, j, how in self._sequences(q, k, v, cu_q, cu_k, max_q, max_k, dropout, causal, named):
            found = _backward(*(x.transpose(0, 1) for x in (grad[i], q[i], k[j], v[j], out[i])), lse[:, i], *how)
            dq[i], dk[j], dv[j] = (x.transpose(0, 1) for x in found)
        return dq, dk, dv

    def flash(self, q, k, v, dropout=0.0, causal=False, debug=False, *, scale=None):
        self.calls.append("flash")
        self._check_flash(q, k, v)
        out, lse = _forward(q, k, v, scale, k.shape[2] - q.shape[2] if causal else None)
        return out, lse, torch.empty(0), torch.empty(0), q.shape[2], k.shape[2], *(torch.empty(0) for _ in range(3))

    def flash_backward(self, grad, q, k, v, out, lse, *rest, scale=None):
        return tuple(_backward(grad, q, k, v, out, lse, scale, k.shape[2] - q.shape[2] if rest[5] else None))

    def efficient(self, q, k, v, mask, cu_q, cu_k, max_q, max_k, dropout, kind, wants_lse=False, *, scale=None):
        self.calls.append("efficient")
        assert q.shape[2] == k.shape[2] and q.dtype == k.dtype == v.dtype and (mask is None or mask.dtype == q.dtype)
        shift = {0: None, UPPER_LEFT: 0, LOWER_RIGHT: k.shape[1] - q.shape[1]}[kind]
        out, lse = _forward(*(x.transpose(1, 2) for x in (q, k, v)), scale, shift, -1, mask)
        lse = lse if wants_lse else lse[..., :0]
        return out.transpose(1, 2).contiguous(), lse, torch.empty(()), torch.empty(()), q.shape[1], k.shape[1]

    def efficient_backward(self, grad, q, k, v, mask, out, cu_q, cu_k, max_q, max_k, lse, *rest, scale=None):
        shift = {0: None, UPPER_LEFT: 0, LOWER_RIGHT: k.shape[1] - q.shape[1]}[rest[3]]
        found = _backward(*(x.transpose(1, 2) for x in (grad, q, k, v, out)), lse, scale, shift, -1, mask)
        return *(x.transpose(1, 2) for x in found), None

    def sdpa(self, q, k, v, mask=None, dropout_p=0.0, is_causal=False, scale=None, enable_gqa=False):
        """Chooses as torch does on a GPU."""
        assert not torch.backends.cuda.cudnn_sdp_enabled(), "cuDNN would plan for this shape"
        if isinstance(mask, bias.CausalBias):
            params = torch.backends.cuda.SDPAParams(q, k, v, None, dropout_p, False, enable_gqa)
            assert self.takes_flash(params) or self.takes_efficient(params), "the math kernel"
            return F.scaled_dot_product_attention(q, k, v, mask, dropout_p, scale=scale, enable_gqa=enable_gqa)
        params = torch.backends.cuda.SDPAParams(q, k, v, mask, dropout_p, is_causal, enable_gqa)
        if self.takes_flash(params):
            return aten._scaled_dot_product_flash_attention(q, k, v, dropout_p, is_causal, scale=scale)[0]
        assert self.takes_efficient(params), "the math kernel"
        self.masks += [] if mask is None else [tuple(mask.shape)]
        arguments = *(x.transpose(1, 2) for x in (q, k, v)), mask, *[None] * 4, dropout_p, UPPER_LEFT * is_causal, True
        return aten._efficient_attention_forward(*arguments, scale=scale)[0].transpose(1, 2)


@contextlib.contextmanager
def gpu(ampere=True, rocm=False):
    """Dropout is taken where the real kernel takes it, and drops nothing."""
    device = Gpu(ampere)
    stand_ins = {
        "_flash_attention_forward": device.varlen,
        "_flash_attention_backward": device.varlen_backward,
        "_scaled_dot_product_flash_attention": device.flash,
        "_scaled_dot_product_flash_attention_backward": device.flash_backward,
        "_efficient_attention_forward": device.efficient,
        "_efficient_attention_backward": device.efficient_backward,
    }
    with (
        torch.library._scoped_library("aten", "IMPL") as library,
        mock.patch.multiple(attention, _on_gpu=lambda _: True, can_use_flash_attention=device.takes_flash),
        mock.patch.multiple(
            bias, can_use_flash_attention=device.takes_flash, can_use_efficient_attention=device.takes_efficient
        ),
        mock.patch.object(buckets, "scaled_dot_product_attention", device.sdpa),
        mock.patch.object(torch.version, "hip", "7.0" if rocm else None),
    ):
        for name, function in stand_ins.items():
            library.impl(name, function, "CPU")
        yield device
