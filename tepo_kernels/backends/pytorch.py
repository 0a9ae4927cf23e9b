"""The primitives in plain torch, for fp64, other devices, and machines with no compiler.

It works through the rows a chunk at a time, so its memory is bounded. Finding them reads back from the device.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from . import pytorch_pairs
from .base import ENTROPY, IGNORE, Backend, Chosen, ChosenGradient, Pairs, PairStats, Rows, Segments, Sequences
from .pytorch_pairs import row_sum

CHUNK_ELEMENTS, GATHERED_ELEMENTS = 1 << 21, 1 << 18
_EXPONENT_FLOOR = -1000.0  # exp gives 0 here even in fp64; it stands in for -inf beside a probability

Index = tuple[Tensor, ...]


def _indices(wanted: Tensor, row_elements: int) -> list[Index]:
    return [chunk.unbind(1) for chunk in wanted.nonzero().split(max(CHUNK_ELEMENTS // row_elements, 1))]


def _chunks(rows: Rows, wanted: Tensor, dtype: torch.dtype) -> Iterator[tuple[Index, Tensor, Tensor]]:
    """The wanted rows with a valid label: their index, a copy of their logits [n,V], and their labels [n,1]."""
    vocab = rows.logits.shape[-1]
    for index in _indices(wanted & (rows.labels >= 0) & (rows.labels < vocab), vocab):
        yield index, rows.logits[index].to(dtype), rows.labels[index][:, None]


def _has_a_gradient(dvalue: Tensor, dentropy: Tensor | None) -> Tensor:
    return dvalue != 0 if dentropy is None else (dvalue != 0) | (dentropy != 0)


def _capped(logits: Tensor, softcap: float) -> Tensor:
    return (logits / softcap).tanh_().mul_(softcap) if softcap else logits


def _slope(logits: Tensor, softcap: float) -> Tensor:
    """Returns the softcap's derivative, without the cancellation in 1 - tanh^2."""
    e = logits.abs().mul_(-2 / softcap).exp_()
    return 4 * e / (1 + e).square()


def _chosen_columns(rows: Rows, chosen: Chosen) -> tuple[Tensor, Tensor]:
    """Returns each id's column among the rows' logits, or 0, and whether it has one."""
    columns = chosen.ids - chosen.first_id
    is_here = (columns >= 0) & (columns < rows.logits.shape[2])
    return columns.where(is_here, 0), is_here


def _pair_chunks(pairs: Pairs, wanted: Tensor, dtype: torch.dtype) -> Iterator[tuple[Index, Tensor, Tensor]]:
    """Yields the index of some wanted rows, and both sides of those after their softcaps."""
    for index in _indices(wanted, 2 * pairs.logits.shape[-1]):
        logits = _capped(pairs.logits[index].to(dtype), pairs.softcap)
        targets = _capped(pairs.target_logits[index].to(dtype), pairs.target_softcap)
        yield index, logits, targets.mul_(pairs.target_scale)


def sequence_sums(sequences: Sequences) -> tuple[Tensor, Tensor]:
    """Each token's sequence, and six sums over each sequence's tokens, as `finish` names them."""
    logp, old_logp, adv, mask, offsets, adv_per_token, *_ = sequences
    wide = torch.float32 if logp.is_mps else torch.float64
    owner = torch.bucketize(torch.arange(len(mask), device=mask.device), offsets[1:-1], right=True)
    adv = adv if adv_per_token else adv[owner]
    parts = (mask, logp.to(wide) - old_logp, adv.clamp(min=0), adv > 0, adv.clamp(max=0), adv < 0)
    per_token = torch.stack([part.to(wide) for part in parts], 1).where(mask[:, None], 0)
    return owner, per_token.new_zeros(len(offsets) - 1, len(parts)).index_put_((owner,), per_token, accumulate=True)


def finish(sums: Tensor, whole: Tensor, low: float, high: float) -> tuple[Tensor, Tensor]:
    """N * c_i and the terms for the tokens behind `sums`. The ratio is from `whole`, which may cover more of them."""
    tokens, _, gain, gain_tokens, penalty, penalty_tokens = sums.unbind(1)
    length = whole[:, 0].clamp(min=1)
    ratio = (whole[:, 1] / length).exp()
    above, below = ratio > high, ratio < low
    live_adv = gain.where(~above, 0) + penalty.where(~below, 0)
    live = torch.where(above & (live_adv == 0), 0, ratio * live_adv)  # a clipped ratio may be inf
    clipped = (high * gain).where(above, 0) + (low * penalty).where(below, 0)
    return -live / length, torch.stack((-(live + clipped), tokens, gain_tokens * above + penalty_tokens * below, ratio))


class TorchBackend(Backend):
    dtypes = (*Backend.dtypes, torch.float64)

    def runs_on(self, device: torch.device) -> bool:
        return True

    def row_stats(self, rows: Rows, entropy: bool, stats: Tensor) -> None:
        unmasked = rows.labels != IGNORE
        stats.zero_().masked_fill_(unmasked[..., None], torch.nan)
        for index, logits, labels in _chunks(rows, unmasked, stats.dtype):
            capped = _capped(logits, rows.softcap)
            top = capped.amax(1, keepdim=True).clamp_(min=torch.finfo(capped.dtype).min)  # as in the kernels
            t = capped.sub_(top).div_(rows.temperature)
            e, t_label = t.exp(), t.gather(1, labels)
            weighted = row_sum(t.clamp_(min=_EXPONENT_FLOOR).mul_(e)) if entropy else 0
            others = row_sum(e.scatter_(1, labels, 0))
            total = others + t_label.exp()
            log_total = torch.where(t_label == 0, others.log1p(), total.log())
            found = (t_label - log_total, log_total - weighted / total, top, log_total, others / total)
            stats[index] = torch.cat(found, 1)

    def sequence_terms(self, sequences: Sequences, coef: Tensor, terms: Tensor) -> None:
        owner, sums = sequence_sums(sequences)
        of_sequence, found = finish(sums, sums, sequences.low, sequences.high)
        terms.copy_(found)
        coef.copy_(of_sequence[owner].where(sequences.mask, 0))

    def row_gradient(self, rows: Rows, stats: Tensor, dlogp: Tensor, dentropy: Tensor | None, out: Tensor) -> None:
        live = _has_a_gradient(dlogp, dentropy)
        written = torch.zeros_like(live)
        for index, logits, labels in _chunks(rows, live, stats.dtype):
            _, entropy, top, log_total, miss = stats[index].split(1, 1)
            log_softmax = (_capped(logits, rows.softcap) - top).div_(rows.temperature).sub_(log_total)
            softmax, coef = log_softmax.exp(), dlogp[index][:, None]
            grad = (softmax * -coef).scatter_(1, labels, coef * miss)
            if dentropy is not None:
                grad -= log_softmax.clamp_(min=_EXPONENT_FLOOR).add_(entropy).mul_(softmax) * dentropy[index][:, None]
            if rows.softcap:
                grad *= _slope(logits, rows.softcap)
            out[index] = grad.div_(rows.temperature).to(out.dtype)
            written[index] = True
        out[(~written).nonzero(as_tuple=True)] = 0

    def pick(self, rows: Rows, chosen: Chosen) -> None:
        columns, is_here = _chosen_columns(rows, chosen)
        chosen.logits.copy_(rows.logits.gather(2, columns)).masked_fill_(~is_here, -torch.inf)
        ranking = chosen.logits.clamp(min=torch.finfo(chosen.logits.dtype).min).where(is_here, -torch.inf)
        anchors = columns.gather(2, ranking.argmax(2, keepdim=True)).squeeze(2)
        rows.labels.copy_(anchors.where(is_here.any(2), rows.labels))

    def chosen_gradient(self, rows: Rows, chosen: Chosen, grad: ChosenGradient, out: Tensor) -> None:
        own = grad.own
        others = grad.others
        if grad.dentropy is not None:
            surprise = grad.logp.clamp(min=_EXPONENT_FLOOR) + grad.stats[..., ENTROPY, None]
            others = others + grad.dentropy[..., None] * surprise

        values = (-own * grad.logp.expm1() - others * grad.logp.exp()) / rows.temperature
        if rows.softcap:
            values *= _slope(chosen.logits, rows.softcap)
        values = values.where((own != 0) | (others != 0), 0)
        columns, is_here = _chosen_columns(rows, chosen)
        batch, position, _ = index = is_here.nonzero(as_tuple=True)
        out[batch, position, columns[index]] = values[index].to(out.dtype)

    def pair_stats(self, pairs: Pairs, entropy: bool, stats: Tensor) -> None:
        stats.zero_()
        for index, logits, targets in _pair_chunks(pairs, pairs.mask, stats.dtype):
            tokens = pytorch_pairs.of_single_tokens(logits, targets)
            stats[index] = torch.cat(pytorch_pairs.merged(tokens, pairs.kind, pairs.temperature), 1)

    def mixture_stats(self, pairs: Pairs, stats: Tensor) -> None:
        for index, logits, targets in _pair_chunks(pairs, pairs.mask, stats.dtype):
            own_stats = PairStats(*stats[index].split(1, 1))
            stats[index] = torch.cat(pytorch_pairs.mixed(logits, targets, own_stats, pairs), 1)

    def pair_gradient(
        self, pairs: Pairs, stats: Tensor, ddivergence: Tensor, dentropy: Tensor | None, out: Tensor
    ) -> None:
        live = pairs.mask & _has_a_gradient(ddivergence, dentropy)
        for index, logits, targets in _pair_chunks(pairs, live, stats.dtype):
            own_stats = PairStats(*stats[index].split(1, 1))
            own_dentropy = None if dentropy is None else dentropy[index][:, None]
            grad = pytorch_pairs.gradient(logits, targets, own_stats, pairs, ddivergence[index][:, None], own_dentropy)
            if pairs.softcap:
                grad *= _slope(pairs.logits[index].to(grad.dtype), pairs.softcap)
            out[index] = grad.to(out.dtype)
        out[(~live).nonzero(as_tuple=True)] = 0

    def dots(self, a: Tensor, a_rows: Tensor, b: Tensor, b_rows: Tensor, out: Tensor) -> None:
        step = max(GATHERED_ELEMENTS // a.shape[1], 1)
        for mine, theirs, to in zip(a_rows.split(step), b_rows.split(step), out.split(step), strict=True):
            to.copy_(a[mine].to(out.dtype).mul_(b[theirs]).sum(1))

    def sum_rows(self, source: Tensor, index: Tensor, coef: Tensor, segments: Segments, out: Tensor) -> None:
        longest_first = segments.counts.argsort(descending=True, stable=True)
        for chosen in longest_first.split(max(GATHERED_ELEMENTS // source.shape[1], 1)):
            begins, counts = segments.begins[chosen], segments.counts[chosen].cpu()
            sums = coef.new_zeros(len(chosen), source.shape[1])
            for place in range(int(counts[0]) if len(counts) else 0):
                entries = begins[: int((counts > place).sum())] + place
                sums[: len(entries)].addcmul_(source[index[entries]], coef[entries, None])
            out.index_copy_(0, segments.rows[chosen], sums.to(out.dtype))


def create() -> TorchBackend:
    return TorchBackend()
