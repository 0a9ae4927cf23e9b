// Stand-ins for the seven AVX-512 intrinsics of csrc/cpu, lane by lane, with the special cases of Intel's manual.
#pragma once

#include <math.h>
#include <stdint.h>
#include <string.h>

#include <type_traits>

#define __AVX512F__ 1

typedef float Floats16 __attribute__((vector_size(64)));
typedef _Float16 Halves16 __attribute__((vector_size(32)));
typedef long long __m256i __attribute__((vector_size(32)));

enum { _MM_FROUND_TO_NEAREST_INT = 0, _MM_FROUND_TO_NEG_INF = 1, _MM_FROUND_NO_EXC = 8 };

static inline Floats16 _mm512_max_ps(Floats16 a, Floats16 b) { return a > b ? a : b; }

static inline float _mm512_reduce_add_ps(Floats16 v) {
  for (int width = 8; width; width /= 2)
    for (int i = 0; i < width; i++) v[i] += v[i + width];
  return v[0];
}

static inline float _mm512_reduce_max_ps(Floats16 v) {
  for (int width = 8; width; width /= 2)
    for (int i = 0; i < width; i++) v[i] = v[i + width] > v[i] ? v[i + width] : v[i];
  return v[0];
}

// x - floor(x), rounded down too, so it stays below 1. An infinity gives 0.
static inline Floats16 _mm512_reduce_ps(Floats16 x, int mode) {
  if (mode != (_MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC)) __builtin_trap();
  for (int i = 0; i < 16; i++) {
    const float rest = x[i] - floorf(x[i]);
    x[i] = isinf(x[i]) ? 0 : rest == 1 ? 0x1.fffffep-1f : rest;
  }
  return x;
}

// a * 2^floor(b). Beside an infinite b, a NaN in a is lost.
static inline Floats16 _mm512_scalef_ps(Floats16 a, Floats16 b) {
  for (int i = 0; i < 16; i++) {
    if (isfinite(b[i])) a[i] = ldexpf(a[i], int(floorf(fminf(fmaxf(b[i], -400), 400))));
    else if (isnan(b[i])) a[i] = NAN;
    else a[i] = (isnan(a[i]) ? 1 : a[i]) * (b[i] > 0 ? INFINITY : 0);
  }
  return a;
}

static inline Floats16 _mm512_cvtph_ps(__m256i h) { return __builtin_convertvector(Halves16(h), Floats16); }

static inline __m256i _mm512_cvtps_ph(Floats16 x, int mode) {
  if (mode != _MM_FROUND_TO_NEAREST_INT) __builtin_trap();
  return __m256i(__builtin_convertvector(x, Halves16));
}
