// The passes over a row of the model's logits and a row of the target's. Compiled once per instruction set.
#include "formats.h"
#include "isa.h"
#include "pair_maths.h"
#include "softcap.h"

namespace tepo {
namespace {

// So many columns are summed in fp32 before they join the row's fp64 sums. Both sides of them fit in L1.
constexpr int64_t BLOCK = 2048;

// One row of each side. With TRANSFORMED, either may have a softcap, and the target a scale.
template <class T, bool TRANSFORMED>
struct TwoRows {
  static constexpr bool ARE_FP32 = sizeof(T) == 4;

  const T *logits, *targets;
  int64_t vocab;
  Softcap softcap, target_softcap;
  float target_scale;

  TwoRows(const Pairs& pairs, int64_t row)
      : logits(row_start<T>(pairs.logits, row, pairs.length)),
        targets(row_start<T>(pairs.target_logits, row, pairs.length)),
        vocab(pairs.vocab),
        softcap(pairs.softcap),
        target_softcap(pairs.target_softcap),
        target_scale(pairs.target_scale) {}

  static TEPO_INLINE Pair capped(const Softcap& cap, Pair raw) {
    return TRANSFORMED && cap.cap ? Pair{cap.capped(raw.a), cap.capped(raw.b)} : raw;
  }
  TEPO_INLINE Pair logit(Pair raw) const { return capped(softcap, raw); }
  TEPO_INLINE Pair target(Pair raw) const {
    if (!TRANSFORMED) return raw;
    const Pair scaled = capped(target_softcap, raw) * target_scale;
    return {rounded(scaled.a), rounded(scaled.b)};
  }
  TEPO_INLINE Pair times_the_slope(Pair grad, Pair raw) const {
    return TRANSFORMED && softcap.cap ? grad * Pair{softcap.slope(raw.a), softcap.slope(raw.b)} : grad;
  }

  // Asks for the same columns of the next block.
  TEPO_INLINE void prefetch(int64_t at) const {
    for (size_t line = 0; line < STEP * sizeof(T); line += 64) {
      __builtin_prefetch(reinterpret_cast<const void*>(uintptr_t(logits + at) + BLOCK * sizeof(T) + line), 0, 2);
      __builtin_prefetch(reinterpret_cast<const void*>(uintptr_t(targets + at) + BLOCK * sizeof(T) + line), 0, 2);
    }
  }

  // Calls visit(logits, targets) for all the columns of a block. Spare lanes are -inf on both sides.
  template <bool PREFETCH, class Visit>
  TEPO_INLINE void for_each_step(int64_t begin, const Visit& visit) const {
    const int64_t end = begin + BLOCK < vocab ? begin + BLOCK : vocab;
    int64_t at = begin;
    for (; at + STEP <= end; at += STEP) {
      if (PREFETCH) prefetch(at);
      visit(logit(T::load(logits + at)), target(T::load(targets + at)));
    }
    if (const int64_t count = end - at) {
      const Conditions exists = Pair{columns<T>(0), columns<T>(1)} < float(count);
      const Pair none = Maths<Pair>::of(-INFINITY);
      const Pair x = load_some(logits + at, count), y = load_some(targets + at, count);
      visit(select(exists, logit(x), none), select(exists, target(y), none));
    }
  }

  // Returns the tops once they take in this block too.
  TEPO_INLINE Tops raised(const Tops& old, int64_t begin) const {
    Pair tops = Maths<Pair>::of(old.top), target_tops = Maths<Pair>::of(old.target_top);
    for_each_step<false>(begin, [&](Pair x, Pair y) ALWAYS_INLINE {
      tops = max(x, tops);
      target_tops = max(y, target_tops);
    });
    Tops raised = {max_lanes(tops), max_lanes(target_tops), old.target_at_top};
    if (raised.top > old.top) {
      Pair at_top = Maths<Pair>::of(-INFINITY);
      for_each_step<false>(begin, [&](Pair x, Pair y) ALWAYS_INLINE { at_top = select(x == raised.top, y, at_top); });
      raised.target_at_top = max_lanes(at_top);
    }
    return raised;
  }
};

template <class T, bool TRANSFORMED, Kind KIND>
PairStats stats(const Pairs& pairs, int64_t row) {
  const TwoRows<T, TRANSFORMED> rows(pairs, row);
  const PairOptions options(pairs);
  Tops tops;
  PairSums<double, KIND> sums;
  for (int64_t begin = 0; begin < rows.vocab; begin += BLOCK) {
    const Frame frame(rows.raised(tops, begin), options, rows.ARE_FP32);
    if (frame.top > tops.top || frame.target_top > tops.target_top) sums.rebase(tops, frame);
    tops = frame;

    PairSums<Pair, KIND> block;
    rows.template for_each_step<true>(begin, [&](Pair x, Pair y) ALWAYS_INLINE { block.add(frame, x, y); });
    sums.total += sum_lanes(block.total);
    sums.target_total += sum_lanes(block.target_total);
    sums.excess += sum_lanes(block.excess);
    sums.weighted_gap += sum_lanes(block.weighted_gap);
    sums.weighted_logit += sum_lanes(block.weighted_logit);
  }
  return finish(sums, Frame(tops, options, rows.ARE_FP32));
}

template <class T, bool TRANSFORMED>
void mixture(const Pairs& pairs, PairStats& stats, int64_t row) {
  const TwoRows<T, TRANSFORMED> rows(pairs, row);
  const Normalised normalised(stats, PairOptions(pairs), rows.ARE_FP32);
  MixtureSums<double> sums;
  for (int64_t begin = 0; begin < rows.vocab; begin += BLOCK) {
    MixtureSums<Pair> block;
    rows.template for_each_step<true>(begin, [&](Pair x, Pair y) ALWAYS_INLINE { block.add(normalised, x, y); });
    sums.divergence += sum_lanes(block.divergence);
    sums.weighted_gap += sum_lanes(block.weighted_gap);
  }
  sums.finish(stats);
}

template <class T, bool TRANSFORMED, Kind KIND>
void gradient(const Pairs& pairs, const PairGradient& grad, int64_t row) {
  const TwoRows<T, TRANSFORMED> rows(pairs, row);
  T* out = row_start<T>(grad.out, row, pairs.length);
  const float ddivergence = grad.ddivergence[row], dentropy = grad.dentropy ? grad.dentropy[row] : 0;
  if (!pairs.mask[row] || (ddivergence == 0 && dentropy == 0)) return fill(out, rows.vocab, 0);
  const PairFactors<KIND> factors(grad.stats[row], PairOptions(pairs), rows.ARE_FP32, ddivergence, dentropy);
  if (!factors.has_a_gradient()) return fill(out, rows.vocab, NAN);

  const auto differentiate = [&](int64_t at, int64_t count) ALWAYS_INLINE {
    const Pair raw = load_some(rows.logits + at, count), target = rows.target(load_some(rows.targets + at, count));
    const Pair before_the_cap = factors.template gradient<T::EXP2_DEGREE>(rows.logit(raw), target);
    store_some(out + at, rows.times_the_slope(before_the_cap, raw), count);
  };
  int64_t at = 0;
  for (; at + STEP <= rows.vocab; at += STEP) {
    rows.prefetch(at);
    differentiate(at, STEP);
  }
  if (at < rows.vocab) differentiate(at, rows.vocab - at);
}

void any_stats(const Pairs& pairs, PairStats* out, int64_t row) {
  static constexpr PairStats (*variants[3][2][3])(const Pairs&, int64_t) = PAIR_VARIANTS(KINDS, stats);
  out[row] = pairs.mask[row] ? variants[pairs.dtype][is_transformed(pairs)][pairs.kind](pairs, row) : PairStats{};
}

void any_mixture(const Pairs& pairs, PairStats* stats, int64_t row) {
  static constexpr void (*variants[3][2])(const Pairs&, PairStats&, int64_t) = PAIR_VARIANTS(ONE, mixture);
  if (pairs.mask[row]) variants[pairs.dtype][is_transformed(pairs)](pairs, stats[row], row);
}

void any_gradient(const Pairs& pairs, const PairGradient& grad, int64_t row) {
  static constexpr void (*variants[3][2][3])(const Pairs&, const PairGradient&, int64_t) =
      PAIR_VARIANTS(KINDS, gradient);
  variants[pairs.dtype][is_transformed(pairs)][pairs.kind](pairs, grad, row);
}

}  // namespace

const PairKernels TEPO_ISA::pairs = {any_stats, any_mixture, any_gradient};

}  // namespace tepo
