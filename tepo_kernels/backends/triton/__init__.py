"""The Triton back end: the default on a GPU, and on CPU tensors under TRITON_INTERPRET=1.

Launch settings are fixed, so nothing autotunes, and no size or address is specialised on, so nothing recompiles.
"""

import contextlib
import math
from typing import Any

import torch
from torch import Tensor

try:
    import triton
except ImportError as error:
    raise ImportError(f"Triton did not import ({error}); install it with `pip install triton`") from error

from ..._compat import triton_internals
from ..base import Backend, Chosen, ChosenGradient, Rows, Segments, Sequences
from .chosen import chosen_gradient_kernel, pick_kernel
from .one_pass import one_pass_kernel
from .row_gradient import row_gradient_kernel
from .row_stats import row_stats_kernel
from .sequence_terms import sequence_terms_kernel
from .support import dots_kernel, sum_rows_kernel

LANES = 256  # threads that share a row
# One pass reads a row twice, and the second read should come from L2. That holds one long row for each SM, and not
# two, so a program takes as many threads as fill an SM's registers.
ONE_PASS_LANES = 1024
UNROLL = 4  # 128-bit loads that each has in flight
SUM_LANES = 128  # with one 128-bit load each, these span most heads' rows
CHOSEN_LANES = 64  # each takes one of a row's chosen ids at a time


def _aligned_alike(a: Tensor, b: Tensor) -> bool:
    gaps = [(a.stride(axis) - b.stride(axis)) * a.itemsize for axis in (0, 1) if a.shape[axis] > 1]
    return all(gap % 16 == 0 for gap in (a.data_ptr() - b.data_ptr(), *gaps))


def _row_arguments(rows: Rows, lanes: int) -> dict[str, Any]:
    logits = rows.logits
    return {
        "logits_ptr": logits,
        "labels_ptr": rows.labels,
        "length": logits.shape[1],
        "vocab": logits.shape[2],
        "batch_stride": logits.stride(0),
        "row_stride": logits.stride(1),
        "scale": math.log2(math.e) / rows.temperature,
        "softcap": rows.softcap,
        "SOFTCAP": rows.softcap != 0,
        "LANES": lanes,
        "UNROLL": UNROLL,
        "VECTOR": 16 // logits.itemsize,
    }


def _out_arguments(rows: Rows, out: Tensor) -> dict[str, Any]:
    strides = {"out_batch_stride": out.stride(0), "out_row_stride": out.stride(1)}
    return {"out_ptr": out, **strides, "ALIGNED_ALIKE": _aligned_alike(rows.logits, out)}


def _chosen_arguments(rows: Rows, chosen: Chosen) -> dict[str, Any]:
    return {
        "ids_ptr": chosen.ids,
        "picked_ptr": chosen.logits,
        "length": rows.logits.shape[1],
        "vocab": rows.logits.shape[2],
        "count": chosen.ids.shape[2],
        "first_id": chosen.first_id,
        "LANES": CHOSEN_LANES,
    }


class TritonBackend(Backend):
    interpreted = not isinstance(row_stats_kernel, triton.JITFunction)
    warp_size = 64 if torch.version.hip else 32

    def runs_on(self, device: torch.device) -> bool:
        return device.type == "cuda" or (device.type == "cpu" and self.interpreted)

    def launch(self, kernel: Any, programs: int, device: torch.device, **arguments: Any) -> None:
        """One program a row or sequence, on the grid's first axis: the other two stop at 65,535."""
        if not programs:
            return
        context: Any = contextlib.nullcontext()
        if self.interpreted:  # NumPy would warn of each inf and NaN in lanes that are thrown away
            import numpy

            context = numpy.errstate(all="ignore")
        elif device.type == "cuda" and device.index != torch.cuda.current_device():
            context = torch.cuda.device(device)
        warps = arguments.get("LANES", LANES) // self.warp_size
        with context:
            kernel[(programs,)](**arguments, num_warps=warps, enable_fp_fusion=True)

    def row_stats(self, rows: Rows, entropy: bool, stats: Tensor) -> None:
        self.launch(
            row_stats_kernel,
            rows.labels.numel(),
            stats.device,
            stats_ptr=stats,
            WITH_ENTROPY=entropy,
            **_row_arguments(rows, LANES),
        )

    def sequence_terms(self, sequences: Sequences, coef: Tensor, terms: Tensor) -> None:
        self.launch(
            sequence_terms_kernel,
            terms.shape[1],
            terms.device,
            logp_ptr=sequences.logp,
            old_logp_ptr=sequences.old_logp,
            adv_ptr=sequences.adv,
            mask_ptr=sequences.mask,
            offsets_ptr=sequences.offsets,
            coef_ptr=coef,
            terms_ptr=terms,
            count=terms.shape[1],
            num_positions=coef.shape[0],
            adv_per_token=int(sequences.adv_per_token),
            low=sequences.low,
            high=sequences.high,
            BLOCK_SIZE=2 * LANES,
        )

    def row_gradient(self, rows: Rows, stats: Tensor, dlogp: Tensor, dentropy: Tensor | None, out: Tensor) -> None:
        self.launch(
            row_gradient_kernel,
            rows.labels.numel(),
            out.device,
            stats_ptr=stats,
            dlogp_ptr=dlogp,
            dentropy_ptr=dlogp if dentropy is None else dentropy,
            WITH_ENTROPY=dentropy is not None,
            **_out_arguments(rows, out),
            **_row_arguments(rows, LANES),
        )

    def one_pass(self, rows: Rows, dlogp: Tensor, out: Tensor) -> None:
        arguments = _out_arguments(rows, out) | _row_arguments(rows, ONE_PASS_LANES)
        # A softcap and 16-bit loads each need more registers than so many threads leave.
        arguments["UNROLL"] = UNROLL >> (bool(rows.softcap) + (out.itemsize == 2 and not arguments["ALIGNED_ALIKE"]))
        self.launch(one_pass_kernel, rows.labels.numel(), out.device, dlogp_ptr=dlogp, **arguments)

    def pick(self, rows: Rows, chosen: Chosen) -> None:
        self.launch(
            pick_kernel,
            rows.labels.numel(),
            rows.logits.device,
            logits_ptr=rows.logits,
            labels_ptr=rows.labels,
            batch_stride=rows.logits.stride(0),
            row_stride=rows.logits.stride(1),
            **_chosen_arguments(rows, chosen),
        )

    def chosen_gradient(self, rows: Rows, chosen: Chosen, grad: ChosenGradient, out: Tensor) -> None:
        self.launch(
            chosen_gradient_kernel,
            rows.labels.numel(),
            out.device,
            stats_ptr=grad.stats,
            logp_ptr=grad.logp,
            own_ptr=grad.own,
            others_ptr=grad.others,
            dentropy_ptr=grad.own if grad.dentropy is None else grad.dentropy,
            out_ptr=out,
            out_batch_stride=out.stride(0),
            out_row_stride=out.stride(1),
            per_temperature=1 / rows.temperature,
            softcap=rows.softcap,
            SOFTCAP=rows.softcap != 0,
            WITH_ENTROPY=grad.dentropy is not None,
            **_chosen_arguments(rows, chosen),
        )

    def dots(self, a: Tensor, a_rows: Tensor, b: Tensor, b_rows: Tensor, out: Tensor) -> None:
        pairs = LANES // self.warp_size  # a warp for each, so that its sum needs only shuffles
        self.launch(
            dots_kernel,
            triton.cdiv(len(out), pairs),
            out.device,
            a_ptr=a,
            a_rows_ptr=a_rows,
            b_ptr=b,
            b_rows_ptr=b_rows,
            out_ptr=out,
            count=len(out),
            width=a.shape[1],
            a_stride=a.stride(0),
            b_stride=b.stride(0),
            LANES=LANES,
            PAIRS=pairs,
            COLUMNS=self.warp_size * 16 // a.itemsize,
        )

    def sum_rows(self, source: Tensor, index: Tensor, coef: Tensor, segments: Segments, out: Tensor) -> None:
        columns = SUM_LANES * 16 // min(source.itemsize, out.itemsize)
        self.launch(
            sum_rows_kernel,
            len(segments.rows) * triton.cdiv(source.shape[1], columns),
            out.device,
            source_ptr=source,
            index_ptr=index,
            coef_ptr=coef,
            begins_ptr=segments.begins,
            counts_ptr=segments.counts,
            rows_ptr=segments.rows,
            out_ptr=out,
            width=source.shape[1],
            source_stride=source.stride(0),
            out_stride=out.stride(0),
            LANES=SUM_LANES,
            COLUMNS=columns,
        )


def create() -> TritonBackend:
    if TritonBackend.interpreted:
        triton_internals.let_the_interpreter_count_with_any_numpy()
    return TritonBackend()
