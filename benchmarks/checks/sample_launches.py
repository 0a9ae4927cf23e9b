"""These functions launch each Triton kernel through the real launcher, so that it is compiled as on a GPU."""

import torch

from tepo_kernels.backends.base import (
    NUM_PAIR_STATS,
    NUM_STATS,
    NUM_TERMS,
    Chosen,
    ChosenGradient,
    Kind,
    Pairs,
    Rows,
    Segments,
    Sequences,
)
from tepo_kernels.backends.triton.launcher import TritonBackend

from .offline_compile import TARGETS, Launched, triton_launches


def _backend_for(target: str) -> TritonBackend:
    backend = TritonBackend()
    backend.warp_size = TARGETS[target].warp_size
    return backend


def launch_ours(target: str, logits: torch.Tensor, softcap: bool = False, entropy: bool = False) -> list[Launched]:
    """The three launches of a forward and backward, then that of one pass, made by the real launcher."""
    backend = _backend_for(target)
    batch, length, _ = logits.shape
    floats, labels = (
        logits.new_empty(batch * length, dtype=torch.float32),
        logits.new_empty(batch, length, dtype=torch.long),
    )
    rows, stats = Rows(logits, labels, 1.0, 30.0 * softcap), floats.new_empty(batch, length, NUM_STATS)
    sequences = Sequences(floats, floats, floats, floats.bool(), labels.new_empty(batch + 1), batch % 2 == 0, 0.8, 1.2)
    with triton_launches(target) as launches:
        backend.row_stats(rows, entropy, stats)
        backend.sequence_terms(sequences, floats, floats.new_empty(NUM_TERMS, batch))
        backend.row_gradient(rows, stats, floats, floats if entropy else None, torch.empty_like(logits))
        backend.one_pass(rows, floats, torch.empty_like(logits))
    return launches


def launch_support(target: str, dtype: torch.dtype, candidates: int = 4096) -> list[Launched]:
    """The dot products; then sums of rows: straight, into partial sums, and out of those."""
    backend = _backend_for(target)
    rows, index = torch.empty(2, 896, dtype=dtype), torch.empty(candidates, dtype=torch.long)
    with triton_launches(target) as launches:
        backend.dots(rows, index, rows, index, index.float())
        for source, out in ((rows, rows), (rows, rows.float()), (rows.float(), rows)):
            backend.sum_rows(source, index, index.float(), Segments(index, index, index), out)
    return launches


def launch_chosen(
    target: str, logits: torch.Tensor, count: int = 32, softcap: bool = False, entropy: bool = False
) -> list[Launched]:
    """The two launches that `logprobs_at` adds to the row kernels, for `count` ids at each position."""
    backend = _backend_for(target)
    positions = logits.shape[:2]
    rows = Rows(logits, logits.new_empty(positions, dtype=torch.long), 1.0, 30.0 * softcap)
    floats = logits.new_empty(*positions, count, dtype=torch.float32)
    chosen = Chosen(logits.new_empty(*positions, count, dtype=torch.long), floats, 0)
    grad = ChosenGradient(floats.new_empty(*positions, NUM_STATS), floats, floats, floats, floats if entropy else None)
    with triton_launches(target) as launches:
        backend.pick(rows, chosen)
        backend.chosen_gradient(rows, chosen, grad, torch.empty_like(logits))
    return launches


def launch_divergence(target: str, logits: torch.Tensor, kind: Kind, every_option: bool = False) -> list[Launched]:
    """The launches of a forward and backward. A JSD has three, and a KL two."""
    backend = _backend_for(target)
    positions = logits.shape[:2]
    transforms = (30.0, 20.0, 0.5) if every_option else (0.0, 0.0, 1.0)
    pairs = Pairs(logits, logits, logits.new_empty(positions, dtype=torch.bool), kind, 0.5, 1.0, *transforms)
    stats = logits.new_empty(*positions, NUM_PAIR_STATS, dtype=torch.float32)
    with triton_launches(target) as launches:
        backend.pair_stats(pairs, every_option, stats)
        if kind is Kind.JSD:
            backend.mixture_stats(pairs, stats)
        backend.pair_gradient(pairs, stats, stats, stats if every_option else None, torch.empty_like(logits))
    return launches


def launch_liger(length: int, vocab: int) -> list[Launched]:
    from contenders.peers import liger_triton_loss

    logits = torch.empty(2, length + 1, vocab, dtype=torch.bfloat16, requires_grad=True)
    floats, labels = torch.ones(2, length), torch.zeros(2, length, dtype=torch.long)
    with triton_launches("sm_80") as launches:
        liger_triton_loss(logits, floats, torch.ones(2), floats.bool(), labels).backward()
    return launches
