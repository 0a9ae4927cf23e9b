// Vectors of floats on the compiler's vector extensions, with an intrinsic wherever one saves instructions.
#pragma once

#include <string.h>

#include "../maths.h"

#ifdef __AVX2__
#include <immintrin.h>
#endif

namespace tepo {
namespace {

#if defined(__AVX512F__)
constexpr int LANES = 16;
#elif defined(__AVX2__)
constexpr int LANES = 8;
#else
constexpr int LANES = 4;
#endif

typedef float Vec __attribute__((vector_size(4 * LANES)));
typedef uint32_t Bits __attribute__((vector_size(4 * LANES)));

TEPO_INLINE Vec splat(float x) { return x - Vec{}; }

// Gives b if either is NaN, as the x86 instruction does.
TEPO_INLINE Vec max(Vec a, Vec b) {
#if defined(__AVX512F__)
  return _mm512_max_ps(a, b);
#elif defined(__AVX2__)
  return _mm256_max_ps(a, b);
#else
  return a > b ? a : b;
#endif
}

TEPO_INLINE float sum_lanes(Vec v) {
#if defined(__AVX512F__)
  return _mm512_reduce_add_ps(v);
#else
  for (int width = LANES / 2; width; width /= 2)
    for (int i = 0; i < width; i++) v[i] += v[i + width];
  return v[0];
#endif
}

TEPO_INLINE float max_lanes(Vec v) {
#if defined(__AVX512F__)
  return _mm512_reduce_max_ps(v);
#else
  float top = v[0];
  for (int i = 1; i < LANES; i++) top = v[i] > top ? v[i] : top;
  return top;
#endif
}

// Minimax polynomials for 2^f, of degree 3, 4 and 5. Their relative errors are 1e-4, 3e-6 and 1e-7.
constexpr float EXP2_TERMS[3][6] = {
#if defined(__AVX512F__)  // for f in [0, 1]
    {1, 0.695116818f, 0.22764498f, 0.0770670474f},
    {1, 0.693044841f, 0.241280198f, 0.0522424765f, 0.0134266838f},
    {1, 0.693151295f, 0.240164444f, 0.0557999127f, 0.00901702978f, 0.00186713017f},
#else  // for f in [-1/2, 1/2]
    {1, 0.693282902f, 0.242210954f, 0.0550089329f},
    {1, 0.693124175f, 0.240240991f, 0.0559064262f, 0.00958285294f},
    {1, 0.693147004f, 0.240222424f, 0.0555073358f, 0.00967151299f, 0.00132647296f},
#endif
};

// One 2^t is a chain of some fifty cycles, longer than a core looks ahead. So several go step by step together.
#define FOR_EACH(i, N) _Pragma("GCC unroll 8") for (int i = 0; i < N; i++)

// A t that is not far above 0 becomes factor * 2^(t * scale), as 2^n * 2^f. Exact at 0 and at -inf, and NaN at NaN.
// The factor is free: it goes into the polynomial's terms, outside any loop.
template <int DEGREE = 5, int N>
TEPO_INLINE void exp2_each(Vec (&t)[N], float scale, float factor = 1) {
  Vec f[N], p[N];
#if defined(__AVX512F__)
  FOR_EACH(i, N) t[i] *= scale;
  FOR_EACH(i, N) f[i] = _mm512_reduce_ps(t[i], _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC);  // scalef takes floor(t)
#else
  constexpr float ROUND = 0x1.8p23f + 127;  // adding it leaves round(t) + 127, an exponent field, in the low bits
  FOR_EACH(i, N) f[i] = max(splat(-127.0f / scale), t[i]);
  FOR_EACH(i, N) t[i] = f[i] * scale + ROUND;
  FOR_EACH(i, N) f[i] = f[i] * scale - (t[i] - ROUND);
#endif
  FOR_EACH(i, N) p[i] = splat(factor * EXP2_TERMS[DEGREE - 3][DEGREE]);
  FOR_EACH(k, DEGREE) {
    FOR_EACH(i, N) p[i] = p[i] * f[i] + splat(factor * EXP2_TERMS[DEGREE - 3][DEGREE - 1 - k]);
#if defined(__AVX2__) && !defined(__AVX512F__)
    FOR_EACH(i, N) asm volatile("" : "+x"(p[i]));  // or the compiler would finish one chain before it starts the next
#endif
  }
#if defined(__AVX512F__)
  FOR_EACH(i, N) t[i] = _mm512_scalef_ps(p[i], t[i]);
#else
  FOR_EACH(i, N) t[i] = p[i] * Vec(Bits(t[i]) << 23);
#endif
}

TEPO_INLINE Vec exp2(Vec t) {
  Vec one[] = {t};
  exp2_each(one, 1);
  return one[0];
}

struct Tanh {
  Vec value, slope;
};

// Each keeps its relative precision: the value near 0 by a polynomial, the slope by avoiding 1 - tanh^2.
TEPO_INLINE Tanh tanh(Vec u) {
  const Bits sign = Bits(u) & 0x80000000;
  const Vec size = Vec(Bits(u) ^ sign), e = exp2(size * float(-2 * LOG2E)), r = 1.0f / (1.0f + e), s = u * u;
  const Vec p = (((-0.00570498826f * s + 0.020639088f) * s - 0.0537397154f) * s + 0.133314416f) * s - 0.333332807f;
  return {size < 0.625f ? u + u * s * p : Vec(Bits(1.0f - 2.0f * e * r) | sign), 4.0f * e * r * r};
}

}  // namespace
}  // namespace tepo
