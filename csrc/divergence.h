// The maths of a divergence between two rows of logits, for the CPU and CUDA kernels alike. docs/distillation.md has
// the method. `Real` is a float, a double, or the CPU's vectors with one token in each lane.
#pragma once

#include <string.h>

#include "maths.h"

namespace tepo {

constexpr int32_t BITS_OF_ROOT_HALF = 0x3f3504f3;

// All that differs between a number and a vector. The CPU kernels add the same for their vectors.
template <class Real>
struct Maths {
  static TEPO_INLINE Real of(float x) { return x; }
  static TEPO_INLINE Real abs(Real x) { return fabs(x); }
  static TEPO_INLINE Real at_least(Real x, float floor) { return fmax(x, Real(floor)); }  // A NaN gives the floor.

  // The CPU's vectors use a polynomial of this degree.
  template <int DEGREE>
  static TEPO_INLINE Real exp2(Real x, float scale) {
    return ::exp2(x * scale);
  }

  // Splits a positive float x into 2^exponent times the result, which lies between sqrt(1/2) and sqrt(2).
  static TEPO_INLINE Real mantissa(Real x, Real& exponent) {
    int32_t bits;
    memcpy(&bits, &x, sizeof bits);
    const int32_t power = (bits - BITS_OF_ROOT_HALF) >> 23;
    bits -= power * (1 << 23);
    memcpy(&x, &bits, sizeof bits);
    exponent = Real(power);
    return x;
  }
};

template <class Real>
TEPO_INLINE Real select(bool condition, Real a, Real b) {
  return condition ? a : b;
}

// A gradient that will be rounded to 16 bits needs fewer terms of each polynomial. This degree gives all of fp32.
constexpr int FULL = 5;

// Two probabilities whose logs are closer than this are subtracted by a series.
constexpr float NEAR = 0.25f;

// A larger log-ratio leaves the smaller probability no weight in fp32.
constexpr float LARGEST_LOG_RATIO = 128.0f;

// (exp(x) - 1) / x for |x| < NEAR, to 2e-7. With a degree of 3, it is to 2e-4.
template <int DEGREE, class Real>
TEPO_INLINE Real expm1_over_x(Real x) {
  if (DEGREE == 3) return 1.0f + x * (0.5019409f + x * 0.1671884f);
  return 1.0f + x * (0.5f + x * (0.166666269f + x * (0.0417421944f + x * 0.00835222192f)));
}

// a - b, given log(a / b). That is NaN if both are 0.
template <int DEGREE = FULL, class Real>
TEPO_INLINE Real difference(Real a, Real b, Real log_ratio) {
  return select(Maths<Real>::abs(log_ratio) < NEAR, b * log_ratio * expm1_over_x<DEGREE>(log_ratio), a - b);
}

// log(x), given x - 1 before it was rounded. It is good to 3e-7 of the result, and with a degree of 3 to 5e-4.
template <int DEGREE, class Real>
TEPO_INLINE Real precise_log(Real x, Real x_minus_one) {
  Real exponent;
  const Real mantissa = Maths<Real>::mantissa(x, exponent), t = select(exponent == 0, x_minus_one, mantissa - 1.0f);
  Real series = 0.199086308f + t * (-0.17102395f + t * (0.161542311f + t * -0.104877457f));
  series = -0.5f + t * (0.333346635f + t * (-0.249842301f + t * series));
  if (DEGREE == 3) series = -0.5013253f + t * (0.3515617f + t * -0.2312233f);
  return exponent * float(LN2) + t * (1.0f + t * series);
}

// sum + weight * value. An impossible token adds nothing, whatever its value is.
template <class Real>
TEPO_INLINE Real plus_weighted(Real sum, Real weight, Real value) {
  return select(weight != 0, sum + weight * value, sum);
}

// Says whether a side has a softcap, or the target a scale.
inline ALWAYS_INLINE bool is_transformed(const Pairs& pairs) {
  return pairs.softcap != 0 || pairs.target_softcap != 0 || pairs.target_scale != 1;
}

// The options of a call, in floats. It is built on the host, so that a GPU does no fp64 division.
struct PairOptions {
  float per_temperature, scale;  // scale is log2(e) / temperature
  float share, target_share;     // of each side in a JSD's mixture

  ALWAYS_INLINE explicit PairOptions(const Pairs& pairs)
      : per_temperature(1 / pairs.temperature),
        scale(LOG2E / pairs.temperature),
        share(1 - pairs.beta),
        target_share(pairs.beta) {}
};

// The largest logits so far. They start finite, so that a leading run of -inf does not give -inf - -inf.
struct Tops {
  float top = -FLT_MAX, target_top = -FLT_MAX, target_at_top = -FLT_MAX;
};

// Measures logits from their tops. A token's *weight* is its probability times the row's total, and its *gap* is the
// temperature times the log of its two weights' ratio.
struct Frame : Tops {
  PairOptions options;
  bool subtracts_the_sides_first;
  float gap_at_top;

  // Taking the top from a 16-bit logit is exact. In fp32 it rounds, which would drown a small gap. Taking one side
  // from the other does not, unless one of them has an offset.
  TEPO_INLINE Frame(const Tops& tops, const PairOptions& options, bool logits_are_fp32)
      : Tops(tops),
        options(options),
        subtracts_the_sides_first(logits_are_fp32 && fabsf(top - target_top) * options.per_temperature < 2),
        gap_at_top(gap(top, target_at_top)) {}

  template <class Real>
  TEPO_INLINE Real gap(Real logit, Real target) const {
    if (subtracts_the_sides_first) return (logit - target) - (top - target_top);
    return (logit - top) - (target - target_top);
  }
  template <int DEGREE = FULL, class Real>
  TEPO_INLINE Real weight(Real below_the_top) const {
    return Maths<Real>::template exp2<DEGREE>(below_the_top, options.scale);
  }
};

// The sums of `PairStats` over some of a row's tokens.
template <class Real, Kind KIND>
struct PairSums {
  Real total{}, target_total{}, excess{}, weighted_gap{}, weighted_logit{};

  TEPO_INLINE void add(const Frame& frame, Real logit, Real target) {
    const Real below = logit - frame.top, gap = frame.gap(logit, target);
    const Real weight = frame.weight(below), target_weight = frame.weight(target - frame.target_top);
    total += weight;
    target_total += target_weight;
    excess += difference(weight, target_weight, gap * frame.options.per_temperature);
    weighted_logit = plus_weighted(weighted_logit, weight, below);
    if (KIND == REVERSE_KL) weighted_gap = plus_weighted(weighted_gap, weight, gap - frame.gap_at_top);
    if (KIND == FORWARD_KL) weighted_gap = plus_weighted(weighted_gap, target_weight, gap);
  }

  // Restates the sums for higher tops. The old tops are weighed like one token.
  TEPO_INLINE void rebase(const Tops& old, const Frame& frame) {
    const Real below = Real(old.top) - frame.top, gap = frame.gap(old.top, old.target_top);
    const Real factor = frame.weight(below), target_factor = frame.weight(Real(old.target_top) - frame.target_top);
    const Real change = difference(factor, target_factor, gap * frame.options.per_temperature);

    // Both forms are equal, but only this choice keeps each term below the new totals.
    excess = factor > target_factor ? excess * target_factor + total * change : excess * factor + target_total * change;
    total *= factor;
    target_total *= target_factor;
    weighted_logit = total == 0 ? 0 : weighted_logit * factor + total * below;
    if (KIND == REVERSE_KL) {
      const Real shift = frame.gap(old.top, old.target_at_top) - frame.gap_at_top;
      weighted_gap = total == 0 ? 0 : weighted_gap * factor + total * shift;
    }
    if (KIND == FORWARD_KL) weighted_gap = target_total == 0 ? 0 : weighted_gap * target_factor + target_total * gap;
  }
};

// log(total / target_total)
template <class Sums>
TEPO_INLINE decltype(Sums::total) log_of_the_totals(const Sums& sums) {
  const auto relative_excess = sums.excess / sums.target_total;
  return fabs(relative_excess) < 0.5f ? log1p(relative_excess) : log(sums.total / sums.target_total);
}

// A side has no distribution if it holds a NaN, or if all its logits are -inf.
template <class Sums>
TEPO_INLINE bool has_both_distributions(const Sums& sums) {
  return sums.total > 0 && sums.target_total > 0;
}

// A JSD needs a second read, and is 0 until then.
template <class Real, Kind KIND>
TEPO_INLINE PairStats finish(const PairSums<Real, KIND>& sums, const Frame& frame) {
  const float per_temperature = frame.options.per_temperature;
  Real divergence = 0;
  if (KIND == REVERSE_KL)
    divergence = (sums.weighted_gap / sums.total + frame.gap_at_top) * per_temperature - log_of_the_totals(sums);
  if (KIND == FORWARD_KL) divergence = log_of_the_totals(sums) - sums.weighted_gap / sums.target_total * per_temperature;

  // A gap of inf may have turned into NaN on its way here.
  divergence = fabs(divergence) < INFINITY ? fmax(divergence, Real(0)) : INFINITY;
  const Real entropy = log(sums.total) - sums.weighted_logit / sums.total * per_temperature;
  return {has_both_distributions(sums) ? float(divergence) : NAN,
          float(entropy),
          frame.top,
          frame.target_top,
          frame.target_at_top,
          float(sums.total),
          float(sums.target_total),
          float(sums.excess),
          float(sums.weighted_gap),
          float(sums.weighted_logit)};
}

// Compares a token's two probabilities p and q with their mixture m, given log(p / q).
template <class Real, int DEGREE = FULL>
struct Mixed {
  Real smaller_over_larger, log_over_mixture;  // the second is log(p / m)
  Real divergence_over_larger;                 // the token's term of the JSD, over the larger of p and q

  TEPO_INLINE Mixed(Real log_ratio, const PairOptions& options) {
    using M = Maths<Real>;
    const auto p_is_larger = log_ratio > 0;
    const Real smaller_share = select(p_is_larger, M::of(options.target_share), M::of(options.share));
    const Real larger_share = select(p_is_larger, M::of(options.share), M::of(options.target_share));
    const Real log_smaller_over_larger = M::at_least(-M::abs(log_ratio), -LARGEST_LOG_RATIO);
    smaller_over_larger = M::template exp2<DEGREE>(log_smaller_over_larger, float(LOG2E));

    // These are m over the larger of p and q, and that less 1.
    const Real mixture = larger_share + smaller_share * smaller_over_larger;
    const Real shortfall = smaller_share * difference<DEGREE>(smaller_over_larger, M::of(1), log_smaller_over_larger);
    const Real log_mixture = precise_log<DEGREE>(mixture, shortfall);
    log_over_mixture = select(p_is_larger, Real{}, log_smaller_over_larger) - log_mixture;
    divergence_over_larger = smaller_share * smaller_over_larger * log_smaller_over_larger - mixture * log_mixture;
  }
};

// A row whose totals are known.
struct Normalised : Frame {
  float log_totals;  // log(total / target_total)
  float log_over_mixture_at_top;

  TEPO_INLINE Normalised(const PairStats& row, const PairOptions& options, bool logits_are_fp32)
      : Frame({row.top, row.target_top, row.target_at_top}, options, logits_are_fp32),
        log_totals(log_of_the_totals(row)),
        log_over_mixture_at_top(Mixed<float>(log_ratio(gap_at_top), options).log_over_mixture) {}

  // log(p / q)
  template <class Real>
  TEPO_INLINE Real log_ratio(Real gap) const {
    return gap * options.per_temperature - log_totals;
  }

  // This is exactly 0 at the top, so that a confident token keeps its gradient.
  template <class Real>
  TEPO_INLINE Real mixed_gap(Real gap, Real log_over_mixture) const {
    return select(gap != gap_at_top, log_over_mixture - log_over_mixture_at_top, Real{});
  }
};

// The sums of a JSD's second read. Both are in the unit of the model's weights.
template <class Real>
struct MixtureSums {
  Real divergence{}, weighted_gap{};

  TEPO_INLINE void add(const Normalised& row, Real logit, Real target) {
    const Real gap = row.gap(logit, target), log_ratio = row.log_ratio(gap);
    const Mixed<Real> mixed(log_ratio, row.options);
    const Real target_below = (target - row.target_top) + row.log_totals / row.options.per_temperature;
    const Real larger = row.weight(select(log_ratio > 0, logit - row.top, target_below));
    const Real weight = select(log_ratio > 0, larger, larger * mixed.smaller_over_larger);
    divergence += larger * mixed.divergence_over_larger;
    weighted_gap += weight * row.mixed_gap(gap, mixed.log_over_mixture);
  }

  TEPO_INLINE void finish(PairStats& row) const {
    row.divergence = has_both_distributions(row) ? fmaxf(float(divergence / row.total), 0) : NAN;
    row.weighted_gap = float(weighted_gap);
  }
};

// The gradient of a row's logits, before the softcap's slope.
template <Kind KIND>
struct PairFactors : Normalised {
  float per_total, per_target_total;
  float upstream;                    // of the divergence, over the temperature
  float on_gap, on_logit, constant;  // A token gets its weight times on_gap * gap + on_logit * logit + constant.

  TEPO_INLINE PairFactors(const PairStats& row, const PairOptions& options, bool logits_are_fp32, float ddivergence,
                          float dentropy)
      : Normalised(row, options, logits_are_fp32),
        per_total(1 / row.total),
        per_target_total(1 / row.target_total),
        upstream(ddivergence * options.per_temperature) {
    on_gap = upstream * per_total * (KIND == REVERSE_KL ? options.per_temperature : KIND == JSD ? options.share : 0);
    on_logit = -dentropy * per_total * options.per_temperature * options.per_temperature;
    constant = -plus_weighted(on_logit * row.weighted_logit, on_gap, row.weighted_gap) * per_total;
    const bool is_finite = fabsf(constant) < INFINITY && (on_gap == 0 || row.divergence < INFINITY);
    if (!is_finite || !has_both_distributions(row)) constant = NAN;
  }

  // If not, the whole row is NaN. So is that of a reverse KL which is infinite.
  TEPO_INLINE bool has_a_gradient() const { return constant == constant; }

  template <int DEGREE = FULL, class Real>
  TEPO_INLINE Real gradient(Real logit, Real target) const {
    const Real below = logit - top, own_weight = weight<DEGREE>(below), own_gap = gap(logit, target);
    Real factor = on_logit * below + constant, rest{};
    if (KIND == REVERSE_KL && on_gap != 0) factor += on_gap * (own_gap - gap_at_top);
    if (KIND == JSD)
      factor += on_gap * mixed_gap(own_gap, Mixed<Real, DEGREE>(log_ratio(own_gap), options).log_over_mixture);
    if (KIND == FORWARD_KL) {
      const Real target_probability = weight<DEGREE>(target - target_top) * per_target_total;
      rest = upstream * difference<DEGREE>(own_weight * per_total, target_probability, log_ratio(own_gap));
    }
    return plus_weighted(rest, own_weight, factor);
  }
};

}  // namespace tepo

// A table of a kernel's variants: for each dtype, for a flag, and with KINDS for each kind.
#define KINDS(kernel, ...) {kernel<__VA_ARGS__, REVERSE_KL>, kernel<__VA_ARGS__, FORWARD_KL>, kernel<__VA_ARGS__, JSD>}
#define ONE(kernel, ...) kernel<__VA_ARGS__>
#define FLAGS(of, kernel, T) {of(kernel, T, false), of(kernel, T, true)}
#define PAIR_VARIANTS(of, kernel) {FLAGS(of, kernel, Bf16), FLAGS(of, kernel, Fp16), FLAGS(of, kernel, Fp32)}
