"""These functions give the groups of arguments that several kernels take, under the kernels' names for them."""

import math

from torch import Tensor

from ..base import Chosen, Pairs, Rows
from . import settings

Arguments = dict[str, Tensor | int | float]

VECTOR_BYTES = 16


def aligned_alike(a: Tensor, b: Tensor) -> bool:
    """Says whether each row of `a` lies as far past the start of a vector as the same row of `b`."""
    gaps_in_bytes = [a.data_ptr() - b.data_ptr()]
    for axis in (0, 1):
        if a.shape[axis] > 1:
            gaps_in_bytes.append((a.stride(axis) - b.stride(axis)) * a.itemsize)
    return all(gap % VECTOR_BYTES == 0 for gap in gaps_in_bytes)


def of_sizes(logits: Tensor) -> Arguments:
    return {"length": logits.shape[1], "vocab": logits.shape[2]}


def of_logits(logits: Tensor) -> Arguments:
    return {"logits_ptr": logits, "batch_stride": logits.stride(0), "row_stride": logits.stride(1)}


def of_out(out: Tensor) -> Arguments:
    return {"out_ptr": out, "out_batch_stride": out.stride(0), "out_row_stride": out.stride(1)}


def of_softcap(softcap: float) -> Arguments:
    return {"softcap": softcap, "SOFTCAP": softcap != 0}


def of_dentropy(dentropy: Tensor | None, stand_in: Tensor) -> Arguments:
    """A kernel needs a pointer even where it reads nothing."""
    return {"dentropy_ptr": stand_in if dentropy is None else dentropy, "WITH_ENTROPY": dentropy is not None}


def of_rows(rows: Rows, lanes: int, unroll: int) -> Arguments:
    """Serves the kernels that stream whole rows."""
    return {
        **of_logits(rows.logits),
        **of_sizes(rows.logits),
        **of_softcap(rows.softcap),
        "labels_ptr": rows.labels,
        "scale": math.log2(math.e) / rows.temperature,
        "LANES": lanes,
        "UNROLL": unroll,
        "VECTOR": VECTOR_BYTES // rows.logits.itemsize,
    }


def of_pairs(pairs: Pairs, out: Tensor | None = None) -> Arguments:
    """Serves the kernels of a divergence. They load whole vectors only if all their tensors are aligned alike."""
    logits = pairs.logits
    target = pairs.target_logits
    are_aligned_alike = aligned_alike(logits, target) and (out is None or aligned_alike(logits, out))
    return {
        **of_logits(logits),
        **of_sizes(logits),
        **of_softcap(pairs.softcap),
        "target_ptr": target,
        "target_batch_stride": target.stride(0),
        "target_row_stride": target.stride(1),
        "mask_ptr": pairs.mask,
        "per_temperature": 1 / pairs.temperature,
        "target_softcap": pairs.target_softcap,
        "target_scale": pairs.target_scale,
        "TARGET_SOFTCAP": pairs.target_softcap != 0,
        "SCALED": pairs.target_scale != 1,
        "ALIGNED_ALIKE": are_aligned_alike,
        "LANES": settings.LANES,
        "UNROLL": settings.pair_unroll(bool(pairs.softcap or pairs.target_softcap), not are_aligned_alike),
        "VECTOR": VECTOR_BYTES // logits.itemsize,
    }


def of_mixture(pairs: Pairs) -> Arguments:
    """Both shares are rounded here, since 1 - beta would lose digits in fp32."""
    return {"share": 1 - pairs.beta, "target_share": pairs.beta}


def of_chosen(rows: Rows, chosen: Chosen) -> Arguments:
    return {
        **of_sizes(rows.logits),
        "ids_ptr": chosen.ids,
        "picked_ptr": chosen.logits,
        "count": chosen.ids.shape[2],
        "first_id": chosen.first_id,
        "LANES": settings.CHOSEN_LANES,
    }
