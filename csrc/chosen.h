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
// the rest. They are summed in the order of the ids, so every entry of an id that repeats gets the same bits.
TEPO_INLINE float gradient_at(const Chosen& chosen, const ChosenGradient& grad, int64_t row, int64_t entry,
                              float temperature, float softcap) {
  const int64_t id = chosen.ids[entry];
  float own = 0, others = 0;
  for (int64_t other = row * chosen.count; other < (row + 1) * chosen.count; other++) {
    const bool is_same = chosen.ids[other] == id;
    own += is_same ? grad.dlogp[other] : 0;
    others += is_same ? 0 : grad.dlogp[other];
  }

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
