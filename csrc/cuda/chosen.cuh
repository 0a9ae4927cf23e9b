// The kernels for the log-probs at chosen ids. A block takes one row, and a thread takes every CHOSEN_THREADS-th id.
#pragma once

#include "../chosen.h"
#include "kernels.cuh"

namespace tepo {

constexpr int CHOSEN_THREADS = 64;

template <class T>
__global__ void __launch_bounds__(CHOSEN_THREADS) pick_kernel(Rows rows, Chosen chosen, int64_t* labels) {
  const int64_t row = blockIdx.x, first = row * chosen.count;
  const T* logits = row_start<T>(rows.logits, row, rows.length);

  Anchor anchor;
  for (int place = threadIdx.x; place < chosen.count; place += CHOSEN_THREADS) {
    const int64_t column = chosen_column(rows, chosen, first + place);
    const float logit = column < 0 ? -INFINITY : float(logits[column]);
    chosen.logits[first + place] = logit;
    if (column >= 0) anchor.consider(logit, place);
  }

  // A float holds every place exactly, since a row has fewer than 2^24 ids.
  const bool is_largest = anchor.logit == block_max<CHOSEN_THREADS>(anchor.logit) && anchor.exists();
  const float first_place = -block_max<CHOSEN_THREADS>(is_largest ? -float(anchor.place) : -INFINITY);
  if (is_largest && anchor.place == first_place) labels[row] = chosen_column(rows, chosen, first + anchor.place);
}

template <class T>
__global__ void __launch_bounds__(CHOSEN_THREADS)
    chosen_gradient_kernel(Rows rows, Transform z, Chosen chosen, ChosenGradient grad) {
  const int64_t row = blockIdx.x;
  T* out = row_start<T>(grad.out, row, rows.length);
  for (int place = threadIdx.x; place < chosen.count; place += CHOSEN_THREADS) {
    const int64_t entry = row * chosen.count + place, column = chosen_column(rows, chosen, entry);
    if (column >= 0) out[column] = T(gradient_at(chosen, grad, row, entry, z.temperature, z.softcap));
  }
}

}  // namespace tepo
