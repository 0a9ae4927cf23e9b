// The passes over a row of the model's logits and a row of the target's. Compiled once per instruction set.
#include "../divergence.h"
#include "formats.h"
#include "isa.h"
#include "softcap.h"

namespace tepo {

template <>
struct Maths<Vec> {
  typedef int32_t Integers __attribute__((vector_size(sizeof(Vec))));

  static TEPO_INLINE Vec of(float x) { return splat(x); }
  static TEPO_INLINE Vec abs(Vec x) { return Vec(Bits(x) & 0x7fffffff); }
  static TEPO_INLINE Vec exp2(Vec x, float scale) {
    Vec one[] = {x};
    exp2_each(one, scale);
    return one[0];
  }
  static TEPO_INLINE Vec mantissa(Vec x, Vec& exponent) {
    const Integers power = (Integers(x) - BITS_OF_ROOT_HALF) >> 23;
    exponent = __builtin_convertvector(power, Vec);
    return Vec(Bits(x) - (Bits(power) << 23));
  }
};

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

  TEPO_INLINE Vec logit(Vec raw) const { return TRANSFORMED && softcap.cap ? softcap.capped(raw) : raw; }
  TEPO_INLINE Vec slope(Vec raw) const { return TRANSFORMED && softcap.cap ? softcap.slope(raw) : splat(1); }
  TEPO_INLINE Vec target(Vec raw) const {
    if (!TRANSFORMED) return raw;
    return rounded(target_scale * (target_softcap.cap ? target_softcap.capped(raw) : raw));
  }

  // Asks for the same columns of the next block.
  TEPO_INLINE void prefetch(int64_t at) const {
    for (size_t line = 0; line < STEP * sizeof(T); line += 64) {
      __builtin_prefetch(reinterpret_cast<const void*>(uintptr_t(logits + at) + BLOCK * sizeof(T) + line), 0, 2);
      __builtin_prefetch(reinterpret_cast<const void*>(uintptr_t(targets + at) + BLOCK * sizeof(T) + line), 0, 2);
    }
  }

  // Calls visit(logits, targets) for each vector of a block. Spare lanes are -inf on both sides.
  template <bool PREFETCH, class Visit>
  TEPO_INLINE void for_each_vector(int64_t begin, const Visit& visit) const {
    const int64_t end = begin + BLOCK < vocab ? begin + BLOCK : vocab;
    int64_t at = begin;
    for (; at + STEP <= end; at += STEP) {
      if (PREFETCH) prefetch(at);
      const Pair x = T::load(logits + at), y = T::load(targets + at);
      visit(logit(x.a), target(y.a));
      visit(logit(x.b), target(y.b));
    }
    for (int vector = 0; vector < 2 && at < end; vector++) {
      const Pair x = load_some(logits + at, end - at), y = load_some(targets + at, end - at);
      const auto exists = columns<T>(vector) < float(end - at);
      const Vec none = splat(-INFINITY);
      visit(exists ? logit(vector ? x.b : x.a) : none, exists ? target(vector ? y.b : y.a) : none);
    }
  }

  // Returns the tops once they take in this block too.
  TEPO_INLINE Tops raised(const Tops& old, int64_t begin) const {
    Vec tops = splat(old.top), target_tops = splat(old.target_top);
    for_each_vector<false>(begin, [&](Vec x, Vec y) ALWAYS_INLINE {
      tops = max(x, tops);
      target_tops = max(y, target_tops);
    });
    Tops raised = {max_lanes(tops), max_lanes(target_tops), old.target_at_top};
    if (raised.top > old.top) {
      Vec at_top = splat(-INFINITY);
      for_each_vector<false>(begin, [&](Vec x, Vec y) ALWAYS_INLINE { at_top = x == raised.top ? y : at_top; });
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

    PairSums<Vec, KIND> block;
    rows.template for_each_vector<true>(begin, [&](Vec x, Vec y) ALWAYS_INLINE { block.add(frame, x, y); });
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
    MixtureSums<Vec> block;
    rows.template for_each_vector<true>(begin, [&](Vec x, Vec y) ALWAYS_INLINE { block.add(normalised, x, y); });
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

  const auto differentiate = [&](Pair x, Pair y) ALWAYS_INLINE {
    return Pair{factors.gradient(rows.logit(x.a), rows.target(y.a)) * rows.slope(x.a),
                factors.gradient(rows.logit(x.b), rows.target(y.b)) * rows.slope(x.b)};
  };
  int64_t at = 0;
  for (; at + STEP <= rows.vocab; at += STEP) {
    rows.prefetch(at);
    T::store(out + at, differentiate(T::load(rows.logits + at), T::load(rows.targets + at)));
  }
  if (const int64_t count = rows.vocab - at)
    store_some(out + at, differentiate(load_some(rows.logits + at, count), load_some(rows.targets + at, count)), count);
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
