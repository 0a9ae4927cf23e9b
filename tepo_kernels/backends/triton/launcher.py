"""This module launches a Triton kernel for each primitive."""

import contextlib
from typing import Any

import torch
import triton
from torch import Tensor

from ..base import Backend, Chosen, ChosenGradient, Kind, Pairs, Rows, Segments, Sequences
from . import arguments, settings
from .arguments import VECTOR_BYTES
from .chosen import chosen_gradient_kernel, pick_kernel
from .divergence.mixture_stats import mixture_stats_kernel
from .divergence.pair_gradient import pair_gradient_kernel
from .divergence.pair_stats import pair_stats_kernel
from .one_pass import one_pass_kernel
from .row_gradient import row_gradient_kernel
from .row_stats import row_stats_kernel
from .sequence_terms import sequence_terms_kernel
from .support import dots_kernel, sum_rows_kernel


class TritonBackend(Backend):
    interpreted = not isinstance(row_stats_kernel, triton.JITFunction)
    warp_size = 64 if torch.version.hip else 32

    def runs_on(self, device: torch.device) -> bool:
        return device.type == "cuda" or (device.type == "cpu" and self.interpreted)

    def _context_of_a_launch(self, device: torch.device) -> contextlib.AbstractContextManager[Any]:
        if self.interpreted:
            import numpy  # Only the interpreter needs it. It would warn of each NaN in lanes that are thrown away.

            return numpy.errstate(all="ignore")
        if device.type == "cuda" and device.index != torch.cuda.current_device():
            return torch.cuda.device(device)
        return contextlib.nullcontext()

    def launch(self, kernel: Any, programs: int, device: torch.device, **named: Any) -> None:
        """The programs lie on the grid's first axis, since the other two stop at 65,535."""
        if not programs:
            return
        warps = named.get("LANES", settings.LANES) // self.warp_size
        with self._context_of_a_launch(device):
            kernel[(programs,)](**named, num_warps=warps, enable_fp_fusion=True)

    def row_stats(self, rows: Rows, entropy: bool, stats: Tensor) -> None:
        self.launch(
            row_stats_kernel,
            rows.labels.numel(),
            stats.device,
            stats_ptr=stats,
            WITH_ENTROPY=entropy,
            **arguments.of_rows(rows, settings.LANES, settings.UNROLL),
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
            BLOCK_SIZE=2 * settings.LANES,
        )

    def row_gradient(self, rows: Rows, stats: Tensor, dlogp: Tensor, dentropy: Tensor | None, out: Tensor) -> None:
        self.launch(
            row_gradient_kernel,
            rows.labels.numel(),
            out.device,
            stats_ptr=stats,
            dlogp_ptr=dlogp,
            ALIGNED_ALIKE=arguments.aligned_alike(rows.logits, out),
            **arguments.of_dentropy(dentropy, stand_in=dlogp),
            **arguments.of_out(out),
            **arguments.of_rows(rows, settings.LANES, settings.UNROLL),
        )

    def one_pass(self, rows: Rows, dlogp: Tensor, out: Tensor) -> None:
        are_aligned_alike = arguments.aligned_alike(rows.logits, out)
        has_narrow_loads = out.itemsize == 2 and not are_aligned_alike
        unroll = settings.one_pass_unroll(rows.softcap != 0, has_narrow_loads)
        self.launch(
            one_pass_kernel,
            rows.labels.numel(),
            out.device,
            dlogp_ptr=dlogp,
            ALIGNED_ALIKE=are_aligned_alike,
            **arguments.of_out(out),
            **arguments.of_rows(rows, settings.ONE_PASS_LANES, unroll),
        )

    def pick(self, rows: Rows, chosen: Chosen) -> None:
        self.launch(
            pick_kernel,
            rows.labels.numel(),
            rows.logits.device,
            labels_ptr=rows.labels,
            **arguments.of_logits(rows.logits),
            **arguments.of_chosen(rows, chosen),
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
            per_temperature=1 / rows.temperature,
            **arguments.of_dentropy(grad.dentropy, stand_in=grad.own),
            **arguments.of_out(out),
            **arguments.of_softcap(rows.softcap),
            **arguments.of_chosen(rows, chosen),
        )

    def pair_stats(self, pairs: Pairs, entropy: bool, stats: Tensor) -> None:
        # Left to itself, NVIDIA's assembler spills a register of the forward KL on sm_100, to fit one more program.
        registers = {"maxnreg": 128} if pairs.kind is Kind.FORWARD_KL and self.warp_size == 32 else {}
        self.launch(
            pair_stats_kernel,
            pairs.mask.numel(),
            stats.device,
            stats_ptr=stats,
            KIND=int(pairs.kind),
            WITH_ENTROPY=entropy,
            **arguments.of_pairs(pairs),
            **registers,
        )

    def mixture_stats(self, pairs: Pairs, stats: Tensor) -> None:
        self.launch(
            mixture_stats_kernel,
            pairs.mask.numel(),
            stats.device,
            stats_ptr=stats,
            **arguments.of_mixture(pairs),
            **arguments.of_pairs(pairs),
        )

    def pair_gradient(
        self, pairs: Pairs, stats: Tensor, ddivergence: Tensor, dentropy: Tensor | None, out: Tensor
    ) -> None:
        self.launch(
            pair_gradient_kernel,
            pairs.mask.numel(),
            out.device,
            stats_ptr=stats,
            ddivergence_ptr=ddivergence,
            KIND=int(pairs.kind),
            **arguments.of_dentropy(dentropy, stand_in=ddivergence),
            **arguments.of_mixture(pairs),
            **arguments.of_out(out),
            **arguments.of_pairs(pairs, out),
        )

    def dots(self, a: Tensor, a_rows: Tensor, b: Tensor, b_rows: Tensor, out: Tensor) -> None:
        pairs = settings.LANES // self.warp_size  # Each gets a warp, so that its sum needs only shuffles.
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
            LANES=settings.LANES,
            PAIRS=pairs,
            COLUMNS=self.warp_size * VECTOR_BYTES // a.itemsize,
        )

    def sum_rows(self, source: Tensor, index: Tensor, coef: Tensor, segments: Segments, out: Tensor) -> None:
        columns = settings.SUM_LANES * VECTOR_BYTES // min(source.itemsize, out.itemsize)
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
            LANES=settings.SUM_LANES,
            COLUMNS=columns,
        )
