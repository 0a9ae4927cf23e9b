// How a block of threads shares a row, and how it sums.
#pragma once

#include "vector.cuh"

namespace tepo {

constexpr int THREADS = 256, WARP = 32;
// One pass reads a row twice, and the second read should come from L2. That holds one long row for each SM, and not
// two, so a block takes as many threads as fill an SM's registers.
constexpr int ONE_PASS_THREADS = 768;
constexpr int UNROLL = 4, ONE_PASS_UNROLL = 5;  // 128-bit loads that each thread has in flight

// A row cut at 16-byte boundaries. The inner loops take whole vectors. Three are left to one thread a column:
// the ragged first, the ragged last, and the one that holds the label.
template <class T>
struct Split {
  static constexpr int SIZE = Vector<T>::SIZE, NO_VECTOR = -2;
  int vocab, head, vectors, label_vector;

  TEPO_INLINE Split(const T* row, int vocab, int label) : vocab(vocab) {
    head = int(-reinterpret_cast<uintptr_t>(row) % 16 / sizeof(T));
    if (head > vocab) head = vocab;
    vectors = (vocab - head) / SIZE;
    label_vector = label >= head && label < head + vectors * SIZE ? (label - head) / SIZE : NO_VECTOR;
  }

  TEPO_INLINE bool in_body(int vector) const { return vector < vectors && vector != label_vector; }

  // This thread's column among those three vectors, or a negative number.
  TEPO_INLINE int edge_column() const {
    const int edge = threadIdx.x / SIZE;
    const int vector = edge == 0 ? -1 : edge == 1 ? vectors : edge == 2 ? label_vector : NO_VECTOR;
    const int column = head + vector * SIZE + int(threadIdx.x % SIZE);
    return column < vocab ? column : -1;
  }
};

// Combines one value from each thread in a fixed order, and gives every thread the result.
template <int THREADS, class Value, class Combine>
TEPO_INLINE Value reduce(Value value, Combine combine) {
  __shared__ Value of_warp[THREADS / WARP];
  for (int distance = WARP / 2; distance; distance /= 2) value = combine(value, __shfl_xor_sync(~0u, value, distance));
  if (threadIdx.x % WARP == 0) of_warp[threadIdx.x / WARP] = value;
  __syncthreads();
  value = of_warp[0];
  for (int warp = 1; warp < THREADS / WARP; warp++) value = combine(value, of_warp[warp]);
  __syncthreads();  // before the next reduction reuses of_warp
  return value;
}

template <int THREADS, class Value>
TEPO_INLINE Value block_sum(Value value) {
  return reduce<THREADS>(value, [](Value a, Value b) { return a + b; });
}

template <int THREADS>
TEPO_INLINE float block_max(float value) {
  return reduce<THREADS>(value, [](float a, float b) { return fmaxf(a, b); });
}

}  // namespace tepo
