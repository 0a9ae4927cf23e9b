// The head on a sampler's support: gathered dot products, and sums of gathered rows. Compiled once per instruction set.
// The rows of a weight lie far apart and are read once, so each is fetched while the one before is in use.
#include <type_traits>

#include "formats.h"
#include "isa.h"

namespace tepo {
namespace {

template <class T>
TEPO_INLINE const T* row_of(const Gathered& from, int64_t entry) {
  return static_cast<const T*>(from.data) + from.rows[entry] * from.stride;
}

template <int STEPS, class T>
TEPO_INLINE void fetch(const T* from) {
  for (size_t line = 0; line < STEPS * STEP * sizeof(T); line += 64)
    __builtin_prefetch(reinterpret_cast<const void*>(uintptr_t(from) + line));
}

template <class T>
void dot(const Dots& in, int64_t pair) {
  const T *a = row_of<T>(in.a, pair), *b = row_of<T>(in.b, pair), *next = row_of<T>(in.b, pair + (pair + 1 < in.count));
  Vec sums[4] = {};
  int64_t at = 0;
  for (; at + 2 * STEP <= in.width; at += 2 * STEP) {
    fetch<2>(next + at);
    FOR_EACH(i, 2) {
      const Pair x = T::load(a + at + i * STEP), y = T::load(b + at + i * STEP);
      sums[2 * i] += x.a * y.a, sums[2 * i + 1] += x.b * y.b;
    }
  }
  for (; at < in.width; at += STEP) {
    const Pair x = load_some(a + at, in.width - at), y = load_some(b + at, in.width - at);
    sums[0] += x.a * y.a, sums[1] += x.b * y.b;
  }
  in.out[pair] = sum_lanes((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

// The formats hold a step's columns in different orders.
template <class From, class To>
TEPO_INLINE Pair reordered(Pair x) {
  if (std::is_same_v<From, To>) return x;
  float columns[STEP];
  for (int lane = 0; lane < LANES; lane++) columns[From::column(0, lane)] = x.a[lane], columns[From::column(1, lane)] = x.b[lane];
  for (int lane = 0; lane < LANES; lane++) x.a[lane] = columns[To::column(0, lane)], x.b[lane] = columns[To::column(1, lane)];
  return x;
}

// Up to STEPS steps of columns, summed in registers.
template <class T, class Out, int STEPS>
TEPO_INLINE void sum_columns(const RowSums& in, int64_t segment, int64_t at) {
  const int64_t begin = in.begins[segment], end = begin + in.counts[segment], left = STEPS > 1 ? STEP : in.width - at;
  Pair sums[STEPS] = {};
  for (int64_t entry = begin; entry < end; entry++) {
    const T* row = row_of<T>(in.source, entry) + at;
    const float coef = in.coef[entry] == in.coef[entry] ? in.coef[entry] : NAN;  // whose payload bf16 can round
    fetch<STEPS>(row + STEPS * STEP);
    FOR_EACH(i, STEPS) {
      const Pair x = load_some(row + i * STEP, left);
      sums[i].a += coef * x.a, sums[i].b += coef * x.b;
    }
  }
  Out* out = static_cast<Out*>(in.out) + in.rows[segment] * in.out_stride + at;
  FOR_EACH(i, STEPS) store_some(out + i * STEP, reordered<T, Out>(sums[i]), left);
}

template <class T, class Out>
void sum_rows(const RowSums& in, int64_t segment) {
  int64_t at = 0;
  for (; at + 4 * STEP <= in.width; at += 4 * STEP) sum_columns<T, Out, 4>(in, segment, at);
  for (; at < in.width; at += STEP) sum_columns<T, Out, 1>(in, segment, at);
}

void any_dot(const Dots& in, int64_t pair) {
  static constexpr void (*variants[])(const Dots&, int64_t) = {dot<Bf16>, dot<Fp16>, dot<Fp32>};
  variants[in.dtype](in, pair);
}

// One of the two types is fp32, or they are alike.
void any_sum(const RowSums& in, int64_t segment) {
  static constexpr void (*variants[3][3])(const RowSums&, int64_t) = {
      {sum_rows<Bf16, Bf16>, nullptr, sum_rows<Bf16, Fp32>},
      {nullptr, sum_rows<Fp16, Fp16>, sum_rows<Fp16, Fp32>},
      {sum_rows<Fp32, Bf16>, sum_rows<Fp32, Fp16>, sum_rows<Fp32, Fp32>}};
  variants[in.dtype][in.out_dtype](in, segment);
}

}  // namespace

const SupportKernels TEPO_ISA::support = {any_dot, any_sum};

}  // namespace tepo
