// The kernels for a divergence. A block takes one row of the model's logits, and the same row of the target's.
#pragma once

#include "../divergence.h"
#include "kernels.cuh"

namespace tepo {

using Fp32 = float;

constexpr int PAIR_UNROLL = 2;  // 128-bit loads of each side that a thread has in flight

// All that the kernels take besides the tensors. It is built on the host.
struct PairTransform {
  PairOptions options;
  Transform own, target;
  float target_scale;
};

// One row of each side. PLAIN: neither is transformed, and both lie as far past a 16-byte boundary as the gradient.
template <class T, bool PLAIN>
struct TwoRows {
  static constexpr bool ARE_FP32 = sizeof(T) == 4;
  static constexpr int SIZE = Vector<T>::SIZE;
  static constexpr int LOADS = PLAIN ? PAIR_UNROLL : 1;  // One load has no spare columns for a softcap to make finite.

  const T *logits, *targets;
  int vocab;
  PairTransform z;

  TEPO_INLINE TwoRows(const Pairs& pairs, const PairTransform& z, int64_t row)
      : logits(row_start<T>(pairs.logits, row, pairs.length)),
        targets(row_start<T>(pairs.target_logits, row, pairs.length)),
        vocab(pairs.vocab),
        z(z) {}

  TEPO_INLINE float logit(float raw) const { return !PLAIN && z.own.softcap ? z.own.template capped<true>(raw) : raw; }
  TEPO_INLINE float slope(float raw) const { return !PLAIN && z.own.softcap ? z.own.template slope<true>(raw) : 1; }
  TEPO_INLINE float target(float raw) const {
    if (PLAIN) return raw;
    return __fmul_rn(z.target_scale, z.target.softcap ? z.target.template capped<true>(raw) : raw);
  }

  static TEPO_INLINE Vector<T> load(const T* row, const Split<T>& split, int vector) {
    if (vector >= split.vectors) return Vector<T>::minus_inf();
    const T* from = row + split.head + vector * SIZE;
    return PLAIN ? Vector<T>::load(from) : Vector<T>::gather(from);
  }

  // Calls visit(logits, targets) with arrays that hold this thread's columns, a few at a time. Spare ones are -inf.
  template <class Visit>
  TEPO_INLINE void for_each_few(const Visit& visit) const {
    const Split<T> split(logits, vocab, -1);
#pragma unroll 1
    for (int first = threadIdx.x; first < split.vectors; first += THREADS * LOADS) {
      Vector<T> raw_x[LOADS], raw_y[LOADS];
      for (int u = 0; u < LOADS; u++) {
        raw_x[u] = load(logits, split, first + u * THREADS);
        raw_y[u] = load(targets, split, first + u * THREADS);
      }
      float x[LOADS * SIZE], y[LOADS * SIZE];
#pragma unroll
      for (int i = 0; i < LOADS * SIZE; i++) {
        x[i] = logit(raw_x[i / SIZE][i % SIZE]);
        y[i] = target(raw_y[i / SIZE][i % SIZE]);
      }
      visit(x, y);
    }
    if (const int column = split.edge_column(); column >= 0) {
      const float x[] = {logit(float(logits[column]))}, y[] = {target(float(targets[column]))};
      visit(x, y);
    }
  }
};

template <class T, bool PLAIN, Kind KIND>
__global__ void __launch_bounds__(THREADS) pair_stats_kernel(Pairs pairs, PairTransform z, PairStats* stats) {
  const int64_t row = blockIdx.x;
  if (!pairs.mask[row]) {
    if (threadIdx.x == 0) stats[row] = {};
    return;
  }

  // Each thread keeps its own tops and sums: the loop has no traffic between threads.
  const TwoRows<T, PLAIN> rows(pairs, z, row);
  Tops tops;
  PairSums<float, KIND> sums;
  rows.for_each_few([&](const auto& x, const auto& y) {
    constexpr int COUNT = sizeof x / sizeof(float);
    Tops raised = tops;
#pragma unroll
    for (int i = 0; i < COUNT; i++) {
      raised.top = fmaxf(raised.top, x[i]);
      raised.target_top = fmaxf(raised.target_top, y[i]);
    }
#pragma unroll
    for (int i = 0; i < COUNT; i++) raised.target_at_top = x[i] == raised.top ? y[i] : raised.target_at_top;

    const Frame frame(raised, z.options, rows.ARE_FP32);
    sums.rebase(tops, frame);
    tops = raised;
#pragma unroll
    for (int i = 0; i < COUNT; i++) sums.add(frame, x[i], y[i]);
  });

  Tops of_the_row = {block_max<THREADS>(tops.top), block_max<THREADS>(tops.target_top)};
  of_the_row.target_at_top = block_max<THREADS>(tops.top == of_the_row.top ? tops.target_at_top : -INFINITY);
  const Frame frame(of_the_row, z.options, rows.ARE_FP32);
  sums.rebase(tops, frame);
  sums.total = block_sum<THREADS>(sums.total);
  sums.target_total = block_sum<THREADS>(sums.target_total);
  sums.excess = block_sum<THREADS>(sums.excess);
  sums.weighted_gap = block_sum<THREADS>(sums.weighted_gap);
  sums.weighted_logit = block_sum<THREADS>(sums.weighted_logit);
  if (threadIdx.x == 0) stats[row] = finish(sums, frame);
}

template <class T, bool PLAIN>
__global__ void __launch_bounds__(THREADS) mixture_stats_kernel(Pairs pairs, PairTransform z, PairStats* stats) {
  const int64_t row = blockIdx.x;
  if (!pairs.mask[row]) return;
  const TwoRows<T, PLAIN> rows(pairs, z, row);
  const Normalised normalised(stats[row], z.options, rows.ARE_FP32);
  MixtureSums<float> sums;
  rows.for_each_few([&](const auto& x, const auto& y) {
#pragma unroll
    for (int i = 0; i < int(sizeof x / sizeof(float)); i++) sums.add(normalised, x[i], y[i]);
  });
  sums.divergence = block_sum<THREADS>(sums.divergence);
  sums.weighted_gap = block_sum<THREADS>(sums.weighted_gap);
  if (threadIdx.x == 0) sums.finish(stats[row]);
}

// `out` may be the logits: each column is read, then written, by one thread.
template <class T, bool PLAIN, Kind KIND>
__global__ void __launch_bounds__(THREADS) pair_gradient_kernel(Pairs pairs, PairTransform z, PairGradient grad) {
  const int64_t row = blockIdx.x;
  const TwoRows<T, PLAIN> rows(pairs, z, row);
  T* out = row_start<T>(grad.out, row, pairs.length);
  const float ddivergence = grad.ddivergence[row], dentropy = grad.dentropy ? grad.dentropy[row] : 0;
  if (!pairs.mask[row] || (ddivergence == 0 && dentropy == 0)) return fill_row<T, THREADS>(out, rows.vocab, 0);
  const PairFactors<KIND> factors(grad.stats[row], z.options, rows.ARE_FP32, ddivergence, dentropy);
  if (!factors.has_a_gradient()) return fill_row<T, THREADS>(out, rows.vocab, NAN);

  constexpr int LOADS = TwoRows<T, PLAIN>::LOADS;
  const Split<T> split(out, rows.vocab, -1);
  const auto of = [&](float x, float y) { return factors.gradient(rows.logit(x), rows.target(y)) * rows.slope(x); };
#pragma unroll 1
  for (int first = threadIdx.x; first < split.vectors; first += THREADS * LOADS) {
    Vector<T> x[LOADS], y[LOADS];
    for (int u = 0; u < LOADS; u++) {
      x[u] = rows.load(rows.logits, split, first + u * THREADS);
      y[u] = rows.load(rows.targets, split, first + u * THREADS);
    }
    auto* to = reinterpret_cast<Vector<T>*>(out + split.head) + first;
#pragma unroll
    for (int u = 0; u < LOADS; u++)
      if (split.in_body(first + u * THREADS))
        Vector<T>::of([&](int i) { return of(x[u][i], y[u][i]); }).store(to + u * THREADS);
  }
  if (const int column = split.edge_column(); column >= 0)
    out[column] = T(of(float(rows.logits[column]), float(rows.targets[column])));
}

}  // namespace tepo
