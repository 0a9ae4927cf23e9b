// The softcap, and its derivative.
#pragma once

#include "simd.h"

namespace tepo {
namespace {

// Fused into `x - top`, a product would keep the top logit from cancelling itself.
TEPO_INLINE Vec rounded(Vec product) {
  asm("" : "+m"(product));
  return product;
}

struct Softcap {
  float cap, per_cap;

  explicit Softcap(double cap) : cap(cap), per_cap(cap ? 1 / cap : 0) {}

  TEPO_INLINE Vec capped(Vec x) const { return rounded(cap * tanh(x * per_cap).value); }
  TEPO_INLINE Vec slope(Vec x) const { return tanh(x * per_cap).slope; }
};

}  // namespace
}  // namespace tepo
