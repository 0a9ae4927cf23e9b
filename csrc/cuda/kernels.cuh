// The primitives in CUDA: a block for each row, or for each sequence.
#pragma once

#include "block.cuh"

namespace tepo {

// Takes raw logits to base-2 exponents. Built on the host, so that the device does no fp64 division.
struct Transform {
  float scale, temperature, softcap, per_softcap;

  template <bool SOFTCAP>
  TEPO_INLINE float capped(float x) const {
    return SOFTCAP ? __fmul_rn(softcap, tanhf(x * per_softcap)) : x;  // unfused, so the top logit cancels itself
  }

  // Not 1 - tanh^2, which cancels where the cap bites.
  template <bool SOFTCAP>
  TEPO_INLINE float slope(float x) const {
    if (!SOFTCAP) return 1;
    const float e = exp2f(fabsf(x) * (per_softcap * float(-2 * LOG2E)));
    return __fdividef(4 * e, (1 + e) * (1 + e));
  }
};

template <bool ENTROPY, int COUNT>
TEPO_INLINE void accumulate(Others<float>& others, const float (&capped)[COUNT], float scale) {
  float top = others.top, sum = 0, weighted = 0;
  for (const float x : capped) top = fmaxf(top, x);
  others.raise_top(top, scale);
  for (const float x : capped) {
    const float t = (x - top) * scale, e = exp2f(t);
    sum += e;
    if (ENTROPY) weighted += e * fmaxf(t, EXPONENT_FLOOR);
  }
  others.sum += sum;
  others.weighted += weighted;
}

// Every thread gets the result, and only after all have read their columns.
template <class T, bool SOFTCAP, bool ENTROPY, int THREADS, int UNROLL>
TEPO_INLINE RowStats read_row(const T* logits, int vocab, int label, const Transform& z) {
  constexpr int SIZE = Vector<T>::SIZE;
  const Split<T> split(logits, vocab, label);
  const float label_logit = z.capped<SOFTCAP>(float(logits[label]));

  // Each thread keeps its own online softmax: the loop has no traffic between threads.
  Others<float> others(label_logit);
  for (int first = threadIdx.x; first < split.vectors; first += THREADS * UNROLL) {
    const auto* body = reinterpret_cast<const Vector<T>*>(logits + split.head) + first;
    Vector<T> loaded[UNROLL];
    for (int u = 0; u < UNROLL; u++)
      loaded[u] = split.in_body(first + u * THREADS) ? Vector<T>::load(body + u * THREADS) : Vector<T>::minus_inf();
    float capped[UNROLL * SIZE];
#pragma unroll
    for (int i = 0; i < UNROLL * SIZE; i++) {
      capped[i] = z.capped<SOFTCAP>(loaded[i / SIZE][i % SIZE]);
      if (SOFTCAP && !split.in_body(first + i / SIZE * THREADS)) capped[i] = -INFINITY;  // the cap made it finite
    }
    accumulate<ENTROPY>(others, capped, z.scale);
  }
  if (const int column = split.edge_column(); column >= 0 && column != label)
    accumulate<ENTROPY>(others, {z.capped<SOFTCAP>(float(logits[column]))}, z.scale);

  others.raise_top(block_max<THREADS>(others.top), z.scale);
  others.sum = block_sum<THREADS>(others.sum);
  others.weighted = ENTROPY ? block_sum<THREADS>(others.weighted) : 0;
  return others.finish(label_logit, z.scale);
}

template <class T, bool SOFTCAP, bool ENTROPY>
__global__ void __launch_bounds__(THREADS) row_stats_kernel(Rows rows, Transform z, RowStats* stats) {
  const int64_t row = blockIdx.x, label = rows.labels[row];
  const T* logits = row_start<T>(rows.logits, row, rows.length);
  const RowStats found = in_vocab(label, rows.vocab)
                             ? read_row<T, SOFTCAP, ENTROPY, THREADS, UNROLL>(logits, rows.vocab, label, z)
                             : unread_row(label);
  if (threadIdx.x == 0) stats[row] = found;
}

__global__ void __launch_bounds__(THREADS) sequence_terms_kernel(Sequences in) {
  const int64_t sequence = blockIdx.x;
  const int64_t begin = sequence_start(in, sequence) + threadIdx.x, end = sequence_start(in, sequence + 1);
  SequenceSums sums;
  for (int64_t token = begin; token < end; token += THREADS) sums.add(in, sequence, token);
#pragma unroll
  for (double& sum : sums.of) sum = block_sum<THREADS>(sum);

  __shared__ float coef;
  if (threadIdx.x == 0) coef = sums.finish(in, sequence);
  __syncthreads();
  for (int64_t token = begin; token < end; token += THREADS) in.coef[token] = in.mask[token] ? coef : 0;
}

template <class T, int THREADS>
TEPO_INLINE void fill_row(T* out, int vocab, float value) {
  const Split<T> split(out, vocab, -1);
  for (int vector = threadIdx.x; vector < split.vectors; vector += THREADS)
    Vector<T>::of([=](int) { return value; }).store(reinterpret_cast<Vector<T>*>(out + split.head) + vector);
  if (const int column = split.edge_column(); column >= 0) out[column] = T(value);
}

// `out` may be the logits: each column is read, then written, by one thread.
// ALIGNED_ALIKE: every row of logits lies as far past a 16-byte boundary as its row of `out`.
template <class T, bool SOFTCAP, bool ENTROPY, bool ALIGNED_ALIKE, int THREADS, int UNROLL>
TEPO_INLINE void write_row(const T* logits, T* out, int vocab, int label, Transform z, float top, RowFactors factors) {
  constexpr int SIZE = Vector<T>::SIZE;
  const Split<T> split(out, vocab, label);
  const auto of = [&](float x) {
    const float t = (z.capped<SOFTCAP>(x) - top) * z.scale;
    const float factor = ENTROPY ? factors.constant + factors.linear * fmaxf(t, EXPONENT_FLOOR) : factors.constant;
    return exp2f(t) * factor * z.slope<SOFTCAP>(x);
  };

  for (int first = threadIdx.x; first < split.vectors; first += THREADS * UNROLL) {
    const T* from = logits + split.head + first * SIZE;
    auto* to = reinterpret_cast<Vector<T>*>(out + split.head) + first;
    Vector<T> loaded[UNROLL];
    for (int u = 0; u < UNROLL; u++) {
      if (!split.in_body(first + u * THREADS)) continue;
      const T* vector = from + u * THREADS * SIZE;
      loaded[u] = ALIGNED_ALIKE ? Vector<T>::load(vector) : Vector<T>::gather(vector);
    }
#pragma unroll
    for (int u = 0; u < UNROLL; u++)
      if (split.in_body(first + u * THREADS)) loaded[u].map(of).store(to + u * THREADS);
  }
  if (const int column = split.edge_column(); column >= 0) {
    const float x = float(logits[column]);
    out[column] = T(column == label ? factors.at_label * z.slope<SOFTCAP>(x) : of(x));
  }
}

template <class T, bool SOFTCAP, bool ENTROPY, bool ALIGNED_ALIKE>
__global__ void __launch_bounds__(THREADS) row_gradient_kernel(Rows rows, Transform z, RowGradient grad) {
  const int64_t row = blockIdx.x, label = rows.labels[row];
  const float dlogp = grad.dlogp[row], dentropy = ENTROPY ? grad.dentropy[row] : 0;
  T* out = row_start<T>(grad.out, row, rows.length);
  if (!in_vocab(label, rows.vocab) || (dlogp == 0 && dentropy == 0)) return fill_row<T, THREADS>(out, rows.vocab, 0);
  const T* logits = row_start<T>(rows.logits, row, rows.length);
  const RowFactors factors(grad.stats[row], dlogp, dentropy, z.temperature);
  const float top = grad.stats[row].top;
  write_row<T, SOFTCAP, ENTROPY, ALIGNED_ALIKE, THREADS, UNROLL>(logits, out, rows.vocab, label, z, top, factors);
}

template <class T, bool SOFTCAP, bool ALIGNED_ALIKE>
__global__ void __launch_bounds__(ONE_PASS_THREADS, 1) one_pass_kernel(Rows rows, Transform z, RowGradient grad) {
  constexpr int THREADS = ONE_PASS_THREADS, LOADS = SOFTCAP ? UNROLL : ONE_PASS_UNROLL;
  const int64_t row = blockIdx.x, label = rows.labels[row];
  const float dlogp = grad.dlogp[row];
  T* out = row_start<T>(grad.out, row, rows.length);
  if (!in_vocab(label, rows.vocab) || dlogp == 0) return fill_row<T, THREADS>(out, rows.vocab, 0);
  const T* logits = row_start<T>(rows.logits, row, rows.length);
  const RowStats found = read_row<T, SOFTCAP, false, THREADS, LOADS>(logits, rows.vocab, label, z);
  const RowFactors factors(found, dlogp, 0, z.temperature);
  write_row<T, SOFTCAP, false, ALIGNED_ALIKE, THREADS, LOADS>(logits, out, rows.vocab, label, z, found.top, factors);
}

}  // namespace tepo
