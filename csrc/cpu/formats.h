// Loads and stores of the three number formats, two vectors at a time.
// A gradient's 2^t has EXP2_DEGREE: in 16 bits, the lowest whose error is lost in the format's rounding.
#pragma once

#include "simd.h"

namespace tepo {
namespace {

constexpr int STEP = 2 * LANES;

struct Pair {
  Vec a, b;
};

template <class V>
TEPO_INLINE V load_unaligned(const void* from) {
  V v;
  memcpy(&v, from, sizeof v);
  return v;
}

template <class V>
TEPO_INLINE void store_unaligned(void* to, V v) {
  memcpy(to, &v, sizeof v);
}

struct Fp32 {
  float value;

  static constexpr int EXP2_DEGREE = 5;

  static TEPO_INLINE int column(int vector, int lane) { return vector * LANES + lane; }
  static TEPO_INLINE Pair load(const Fp32* p) { return {load_unaligned<Vec>(p), load_unaligned<Vec>(p + LANES)}; }
  static TEPO_INLINE void store(Fp32* p, Pair x) {
    store_unaligned(p, x.a);
    store_unaligned(p + LANES, x.b);
  }
};

// The top half of a float. Taking even columns in one vector and odd ones in the other needs no shuffle.
struct Bf16 {
  uint16_t bits;

  static constexpr int EXP2_DEGREE = 3;

  static TEPO_INLINE int column(int vector, int lane) { return 2 * lane + vector; }
  static TEPO_INLINE Pair load(const Bf16* p) {
    const Bits both = load_unaligned<Bits>(p);
    return {Vec(both << 16), Vec(both & 0xffff0000)};
  }
  // Rounds to nearest, ties away from zero.
  static TEPO_INLINE void store(Bf16* p, Pair x) {
    const Bits even = (Bits(x.a) + 0x8000) >> 16, odd = Bits(x.b) + 0x8000;
#if defined(__AVX2__) && !defined(__AVX512F__)
    store_unaligned(p, _mm256_blend_epi16(__m256i(even), __m256i(odd), 0xaa));
#else
    store_unaligned(p, even | (odd & 0xffff0000));
#endif
  }
};

struct Fp16 {
  uint16_t bits;

  static constexpr int EXP2_DEGREE = 4;

  typedef uint16_t Halves __attribute__((vector_size(2 * LANES)));

#if defined(__AVX512F__)
  static TEPO_INLINE Vec widen(Halves h) { return _mm512_cvtph_ps(__m256i(h)); }
  static TEPO_INLINE Halves narrow(Vec x) { return Halves(_mm512_cvtps_ph(x, _MM_FROUND_TO_NEAREST_INT)); }
#elif defined(__AVX2__)
  static TEPO_INLINE Vec widen(Halves h) { return _mm256_cvtph_ps(__m128i(h)); }
  static TEPO_INLINE Halves narrow(Vec x) { return Halves(_mm256_cvtps_ph(x, _MM_FROUND_TO_NEAREST_INT)); }
#else
  static constexpr uint32_t REBIAS = (127 - 15) << 23;

  // Subnormal halves count in units of 2^-24, which is the spacing of floats just above 0.5.
  static TEPO_INLINE Vec widen(Halves h) {
    const Bits all = __builtin_convertvector(h, Bits), size = all & 0x7fff;
    const Bits subnormal = Bits(Vec(size | Bits(splat(0.5f))) - 0.5f);
    const Bits wide = size >= 0x7c00 ? size << 13 | 0x7f800000 : size >= 0x400 ? (size << 13) + REBIAS : subnormal;
    return Vec(wide | (all ^ size) << 16);
  }
  static TEPO_INLINE Halves narrow(Vec x) {
    const Bits size = Bits(x) & 0x7fffffff;
    const Bits subnormal = Bits(Vec(size) + 0.5f) - Bits(splat(0.5f));
    const Bits normal = (size - REBIAS + 0xfff + (size >> 13 & 1)) >> 13;
    const Bits beyond = size > 0x7f800000 ? Bits{} + 0x7e00 : Bits{} + 0x7c00;
    const Bits half = Vec(size) < 0x1p-14f ? subnormal : Vec(size) < 65536.0f ? normal : beyond;
    return __builtin_convertvector(half | (Bits(x) ^ size) >> 16, Halves);
  }
#endif

  static TEPO_INLINE int column(int vector, int lane) { return vector * LANES + lane; }
  static TEPO_INLINE Pair load(const Fp16* p) {
    return {widen(load_unaligned<Halves>(p)), widen(load_unaligned<Halves>(p + LANES))};
  }
  static TEPO_INLINE void store(Fp16* p, Pair x) {
    store_unaligned(p, narrow(x.a));
    store_unaligned(p + LANES, narrow(x.b));
  }
};

// Rounding to bf16 carries into the sign of a NaN whose payload is all ones, so give it none.
TEPO_INLINE float plain_nan(float x) { return x == x ? x : NAN; }

// At most `count` columns of a step, through a buffer, so that nothing past them is touched.
template <class T>
TEPO_INLINE Pair load_some(const T* from, int64_t count) {
  if (count >= STEP) return T::load(from);
  T buffer[STEP] = {};
  memcpy(buffer, from, count * sizeof(T));
  return T::load(buffer);
}

template <class T>
TEPO_INLINE void store_some(T* to, Pair x, int64_t count) {
  if (count >= STEP) return T::store(to, x);
  T buffer[STEP];
  T::store(buffer, x);
  memcpy(to, buffer, count * sizeof(T));
}

template <class T>
TEPO_INLINE void fill(T* to, int64_t count, float value) {
  if (value == 0) return void(memset(to, 0, count * sizeof(T)));
  for (int64_t at = 0; at < count; at += STEP) store_some(to + at, {splat(value), splat(value)}, count - at);
}

// The column that each lane of a step's first or second vector holds.
template <class T>
TEPO_INLINE Vec columns(int vector) {
  Vec column = {};
  for (int lane = 0; lane < LANES; lane++) column[lane] = T::column(vector, lane);
  return column;
}

}  // namespace
}  // namespace tepo
