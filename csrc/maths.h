// The maths that the CPU and CUDA kernels share: what happens once a row, and once a sequence.
#pragma once

#include <float.h>
#include <math.h>

#include "tepo.h"

// Always inlined: the CPU library compiles this once per instruction set, and the linker must not mix the copies.
#define ALWAYS_INLINE __attribute__((always_inline))
#ifdef __CUDACC__
#define TEPO_INLINE __device__ __forceinline__
#else
#define TEPO_INLINE inline ALWAYS_INLINE
#endif

namespace tepo {

constexpr double LOG2E = 1.4426950408889634, LN2 = 0.6931471805599453;

// Exponents are floored here before they multiply a probability, so that 0 * -inf is 0.
constexpr float EXPONENT_FLOOR = -200.0f;

template <class T>
TEPO_INLINE T* row_start(const Matrix& matrix, int64_t row, int64_t length) {
  return static_cast<T*>(matrix.data) + row / length * matrix.batch_stride + row % length * matrix.row_stride;
}

TEPO_INLINE bool in_vocab(int64_t label, int64_t vocab) { return label >= 0 && label < vocab; }

// The statistics of a row that is not read: zeros under the mask, NaN for a label outside the vocabulary.
TEPO_INLINE RowStats unread_row(int64_t label) {
  const float fill = label == IGNORE ? 0.0f : NAN;
  return {fill, fill, fill, fill, fill};
}

// The online softmax over every logit but the label's, with exponents t = (capped - top) * scale in base 2.
template <class Real>
struct Others {
  float top;
  Real sum = 0, weighted = 0;  // of 2^t, and of t * 2^t

  // Starting no lower than the label makes top the row's maximum. The floor keeps -inf - top a number.
  TEPO_INLINE explicit Others(float start) : top(fmaxf(start, -FLT_MAX)) {}

  TEPO_INLINE Real exponent(float logit, float scale) const {
    const Real t = (Real(logit) - top) * scale;
    return t < EXPONENT_FLOOR ? EXPONENT_FLOOR : t;
  }

  TEPO_INLINE void raise_top(float new_top, float scale) {
    const float old_top = top;
    top = new_top;
    const Real shift = exponent(old_top, scale), factor = exp2(shift);
    weighted = (weighted + sum * shift) * factor;
    sum *= factor;
  }

  TEPO_INLINE RowStats finish(float label_logit, float scale) const {
    const Real t = (Real(label_logit) - top) * scale, own = exp2(t), total = own + sum;
    const Real log_total = t == 0 ? log1p(sum) : log(total);
    const Real entropy = log_total - Real(LN2) * (weighted + own * exponent(label_logit, scale)) / total;
    return {float(t * Real(LN2) - log_total), float(entropy), top, float(log_total), float(sum / total)};
  }
};

// A row's gradient, before the softcap's slope: 2^t * (constant + linear * t), and `at_label` for the label.
struct RowFactors {
  float constant, linear, at_label;

  // dlogp/dz_v = [v = label] - p_v and dentropy/dz_v = -p_v (log p_v + entropy), with p_v = 2^t / total.
  TEPO_INLINE RowFactors(const RowStats& row, float dlogp, float dentropy, float temperature) {
    const float per_total = -expf(-row.log_total) / temperature;
    constant = per_total * (dlogp + dentropy * (row.entropy - row.log_total));
    linear = per_total * dentropy * float(LN2);
    const float through_entropy = expf(row.logp) * (fmaxf(row.logp, EXPONENT_FLOOR) + row.entropy);
    at_label = (dlogp * row.miss - dentropy * through_entropy) / temperature;
  }
};

// One sequence's sums over its unmasked tokens. The clip treats each sign of the advantage as a whole.
struct SequenceSums {
  enum { TOKENS, LOG_RATIO, GAIN, GAIN_TOKENS, PENALTY, PENALTY_TOKENS, COUNT };
  double of[COUNT] = {};

  TEPO_INLINE void add(const Sequences& in, int64_t sequence, int64_t token) {
    if (!in.mask[token]) return;
    const float adv = in.adv[in.adv_per_token ? token : sequence];
    of[TOKENS] += 1;
    of[LOG_RATIO] += double(in.logp[token]) - in.old_logp[token];
    of[GAIN] += adv > 0 ? adv : 0;
    of[PENALTY] += adv > 0 ? 0 : adv;  // a NaN goes this way
    of[GAIN_TOKENS] += adv > 0;
    of[PENALTY_TOKENS] += adv < 0;
  }

  // Writes the sequence's terms, and returns N * c_i.
  TEPO_INLINE float finish(const Sequences& in, int64_t sequence) const {
    const double tokens = fmax(of[TOKENS], 1.0), ratio = exp(of[LOG_RATIO] / tokens);
    const bool above = ratio > in.high, below = ratio < in.low;
    const double live_adv = (above ? 0 : of[GAIN]) + (below ? 0 : of[PENALTY]);
    const double live = above && live_adv == 0 ? 0 : ratio * live_adv;  // a clipped ratio may be inf
    const double clipped = above ? in.high * of[GAIN] : below ? in.low * of[PENALTY] : 0;
    in.terms[sequence] = float(-(live + clipped));
    in.terms[in.count + sequence] = float(of[TOKENS]);
    in.terms[2 * in.count + sequence] = float(above ? of[GAIN_TOKENS] : below ? of[PENALTY_TOKENS] : 0);
    in.terms[3 * in.count + sequence] = float(ratio);
    return float(-live / tokens);
  }
};

// Offsets on a GPU are checked asynchronously, so the kernels keep them in bounds themselves.
TEPO_INLINE int64_t sequence_start(const Sequences& in, int64_t sequence) {
  const int64_t offset = in.offsets[sequence];
  return offset < 0 ? 0 : offset > in.tokens ? in.tokens : offset;
}

}  // namespace tepo
