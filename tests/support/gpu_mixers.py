"""Stand-ins for the kernels of causal-conv1d, flash-linear-attention and mamba-ssm.

Each enforces the limits that its library's source has, and computes token by token in fp32.
"""

import contextlib
import itertools
import sys
from unittest import mock

import torch
import torch.nn.functional as F

from tepo_kernels.trunk.passes.flat.mixers import delta_rule


def causal_conv1d_fn(x, weight, bias=None, seq_idx=None, activation=None, **_):
    channels, width = weight.shape
    assert x.shape[1] == channels and 2 <= width <= 4 and activation in (None, "silu", "swish") and seq_idx is None
    is_channel_last = x.stride(1) == 1 and x.stride(2) > 1
    assert not is_channel_last or channels % 8 == x.stride(0) % 8 == x.stride(2) % 8 == 0

    padded = F.pad(x.float(), (width - 1, 0))
    out = sum(padded[..., tap : tap + x.shape[2]] * weight[:, tap, None] for tap in range(width))
    out = out if bias is None else out + bias[:, None]
    return (F.silu(out) if activation else out).to(x.dtype)


def _delta_rule_on_rows(q, k, v, g, beta, state):
    repeats = v.shape[2] // q.shape[2]
    q, k = (x.float().repeat_interleave(repeats, 2) for x in (q, k))
    q, k = (x * (x.square().sum(3, keepdim=True) + 1e-6).rsqrt() for x in (q, k))
    decay = g.float().exp().reshape(*beta.shape, -1, 1)
    state = q.new_zeros(len(q), v.shape[2], k.shape[3], v.shape[3]) if state is None else state
    outputs = []
    for t in range(q.shape[1]):
        state = state * decay[:, t]
        error = v[:, t] - (k[:, t, ..., None] * state).sum(2)
        state = state + k[:, t, ..., None] * (beta[:, t, :, None] * error)[:, :, None]
        outputs.append((q[:, t, ..., None] * state).sum(2) * q.shape[3] ** -0.5)
    return torch.stack(outputs, 1).to(v.dtype), state


def chunk_delta_rule(
    q, k, v, g, beta, initial_state=None, output_final_state=False, cu_seqlens=None, cu_seqlens_cpu=None, **options
):
    assert options["use_qk_l2norm_in_kernel"] and q.dtype == k.dtype == v.dtype
    assert q.shape == k.shape and beta.shape == g.shape[:3] == v.shape[:3] and v.shape[2] % q.shape[2] == 0
    sequences = len(q) if cu_seqlens is None else len(cu_seqlens) - 1
    if initial_state is not None:
        assert initial_state.dtype == torch.float32
        assert initial_state.shape == (sequences, v.shape[2], k.shape[3], v.shape[3])

    if cu_seqlens is None:
        out, state = _delta_rule_on_rows(q, k, v, g, beta, initial_state)
        return out, state if output_final_state else None

    assert len(q) == 1 and cu_seqlens.dtype == torch.long and cu_seqlens.equal(cu_seqlens_cpu)
    assert cu_seqlens[0] == 0 and cu_seqlens[-1] == q.shape[1] and cu_seqlens.diff().min() > 0
    results = []
    for number, (start, stop) in enumerate(itertools.pairwise(cu_seqlens.tolist())):
        state = None if initial_state is None else initial_state[number, None]
        results.append(_delta_rule_on_rows(*(x[:, start:stop] for x in (q, k, v, g, beta)), state))
    outputs, states = zip(*results, strict=True)
    return torch.cat(outputs, 1), torch.cat(states) if output_final_state else None


def mamba_chunk_scan_combined(
    x,
    dt,
    A,
    B,
    C,
    chunk_size,
    D=None,
    z=None,
    dt_bias=None,
    initial_states=None,
    dt_softplus=False,
    dt_limit=(0.0, torch.inf),
    return_final_states=False,
    **_,
):
    rows, tokens, heads, size = x.shape
    assert (
        dt.shape == (rows, tokens, heads) and A.shape == (heads,) and z is None and chunk_size & (chunk_size - 1) == 0
    )
    assert B.shape == C.shape and B.shape[:2] == (rows, tokens) and heads % B.shape[2] == 0 and x.dtype == B.dtype
    assert initial_states is None or initial_states.shape == (rows, heads, size, B.shape[3])

    dt = dt.float() + (0 if dt_bias is None else dt_bias)
    dt = (F.softplus(dt) if dt_softplus else dt).clamp(*dt_limit)[..., None, None]
    B, C = (matrix.float().repeat_interleave(heads // matrix.shape[2], 2)[:, :, :, None] for matrix in (B, C))
    state = 0 if initial_states is None else initial_states
    outputs = []
    for t in range(tokens):
        state = state * (dt[:, t] * A[:, None, None]).exp() + dt[:, t] * x[:, t, ..., None] * B[:, t]
        outputs.append((state * C[:, t]).sum(3) + D[:, None] * x[:, t])
    out = torch.stack(outputs, 1).to(x.dtype)
    return (out, state) if return_final_states else out


def mamba_split_conv1d_scan_combined(zxbcdt, *args, outproj_weight=None, **_):
    """The real kernel would run along the flat row. This one runs only on padded rows, and leaves them to the layer."""
    assert len(zxbcdt) > 1


STAND_INS = {
    "causal_conv1d_fn": causal_conv1d_fn,
    "torch_chunk_gated_delta_rule": chunk_delta_rule,
    "chunk_kimi_delta_attention": chunk_delta_rule,
    "mamba2_chunk_scan": mamba_chunk_scan_combined,
    "mamba2_split_conv1d_scan_combined": mamba_split_conv1d_scan_combined,
}


@contextlib.contextmanager
def recurrent_calls(model):
    """Yields a list that gets the first two sizes of the input of each call of a recurrent kernel."""
    source = sys.modules[type(model).__module__]
    (name,) = (name for name in vars(source) if name in STAND_INS and "conv" not in name)
    kernel = getattr(source, name)
    calls = []

    def counted(states, *args, **kwargs):
        calls.append(tuple(states.shape[:2]))
        return kernel(states, *args, **kwargs)

    with mock.patch.object(source, name, counted):
        yield calls


@contextlib.contextmanager
def gpu_mixers(model, **kernels):
    """Gives the model these kernels, and the stand-ins for the others."""
    source = sys.modules[type(model).__module__]
    kernels = {name: kernel for name, kernel in (STAND_INS | kernels).items() if name in vars(source)}
    with (
        mock.patch.multiple(source, **kernels),
        mock.patch.object(delta_rule, "_runs_in_flash_linear_attention", lambda _: True),
    ):
        yield
