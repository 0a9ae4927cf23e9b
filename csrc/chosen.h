// The maths of the log-probs at chosen ids, which the CPU and CUDA kernels share.
#pragma once

#include "maths.h"

namespace tepo {

// The column of a chosen id among this rank's logits, or -1 if it has none.
TEPO_INLINE int64_t chosen_column(const Rows& rows, const Chosen& chosen, int64_t entry) {
  const int64_t column = chosen.ids[entry] - chosen.first_id;
  return in_vocab(column, rows.vocab) ? column : -1;
}

// The first of the largest logits seen so far. Its id becomes the row's label.
struct Anchor {
  float logit = -INFINITY;
  int32_t place = INT32_MAX;  // among the row's ids

  TEPO_INLINE bool exists() const { return place != INT32_MAX; }

  TEPO_INLINE void consider(float other_logit, int32_t other_place) {
    if (!exists() || other_logit > logit) logit = other_logit, place = other_place;
  }
};

// The gradient at one chosen id is own * (1 - p) - others * p, where those are the upstream gradients of that id and of
// the rest. Every entry of an id that repeats has the same two sums, and so gets the same bits.
TEPO_INLINE float gradient_at(const Chosen& chosen, const ChosenGradient& grad, int64_t row, int64_t entry,
                              float temperature, float softcap) {
  const float own = grad.own[entry];
  float others = grad.others[entry];
  const float logp = grad.logp[entry];
  if (grad.dentropy) others += grad.dentropy[row] * (fmaxf(logp, EXPONENT_FLOOR) + grad.stats[row].entropy);
  if (own == 0 && others == 0) return 0;  // even if the row's logits are NaN, as in the row kernel

  float slope = 1;
  if (softcap) {  // not 1 - tanh^2, which cancels where the cap bites
    const float e = expf(-2 * fabsf(chosen.logits[entry]) / softcap);
    slope = 4 * e / ((1 + e) * (1 + e));
  }
  return (-own * expm1f(logp) - others * expf(logp)) * slope / temperature;
}

}  // namespace tepo
