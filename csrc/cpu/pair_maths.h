// Lets a `Pair` of vectors act as one number. A token's terms are a chain of over a hundred cycles, which is longer
// than a core looks ahead. So two such chains go step by step together.
#pragma once

#include "../divergence.h"
#include "formats.h"

namespace tepo {
namespace {

typedef int32_t Integers __attribute__((vector_size(sizeof(Vec))));

struct Conditions {
  Integers a, b;
};

#define OPERATOR(Result, op)                                                           \
  TEPO_INLINE Result operator op(Pair x, Pair y) { return {x.a op y.a, x.b op y.b}; } \
  TEPO_INLINE Result operator op(Pair x, float y) { return {x.a op y, x.b op y}; }    \
  TEPO_INLINE Result operator op(float x, Pair y) { return {x op y.a, x op y.b}; }
OPERATOR(Pair, +) OPERATOR(Pair, -) OPERATOR(Pair, *)
OPERATOR(Conditions, <) OPERATOR(Conditions, >) OPERATOR(Conditions, ==) OPERATOR(Conditions, !=)

TEPO_INLINE Pair operator-(Pair x) { return {-x.a, -x.b}; }
TEPO_INLINE void operator+=(Pair& sum, Pair x) { sum = sum + x; }

TEPO_INLINE Pair select(Conditions holds, Pair x, Pair y) { return {holds.a ? x.a : y.a, holds.b ? x.b : y.b}; }
TEPO_INLINE Pair max(Pair x, Pair y) { return {max(x.a, y.a), max(x.b, y.b)}; }
TEPO_INLINE float sum_lanes(Pair x) { return sum_lanes(x.a + x.b); }
TEPO_INLINE float max_lanes(Pair x) { return max_lanes(max(x.a, x.b)); }

TEPO_INLINE Vec mantissa_of(Vec x, Vec& exponent) {
  const Integers power = (Integers(x) - BITS_OF_ROOT_HALF) >> 23;
  exponent = __builtin_convertvector(power, Vec);
  return Vec(Bits(x) - (Bits(power) << 23));
}

}  // namespace

template <>
struct Maths<Pair> {
  static TEPO_INLINE Pair of(float x) { return {splat(x), splat(x)}; }
  static TEPO_INLINE Pair abs(Pair x) { return {Vec(Bits(x.a) & 0x7fffffff), Vec(Bits(x.b) & 0x7fffffff)}; }
  static TEPO_INLINE Pair at_least(Pair x, float floor) { return max(x, of(floor)); }

  template <int DEGREE>
  static TEPO_INLINE Pair exp2(Pair x, float scale) {
    Vec both[] = {x.a, x.b};
    exp2_each<DEGREE>(both, scale);
    return {both[0], both[1]};
  }

  static TEPO_INLINE Pair mantissa(Pair x, Pair& exponent) {
    return {mantissa_of(x.a, exponent.a), mantissa_of(x.b, exponent.b)};
  }
};

}  // namespace tepo
