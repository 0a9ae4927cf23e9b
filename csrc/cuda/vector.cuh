// Sixteen bytes of logits: what one instruction loads or stores.
#pragma once

#include <string.h>

#include <type_traits>

#include "../maths.h"

namespace tepo {

template <class T>
struct Vector {
  static constexpr int SIZE = 16 / sizeof(T);
  uint4 bits;

  static TEPO_INLINE Vector load(const void* aligned) { return {*static_cast<const uint4*>(aligned)}; }
  TEPO_INLINE void store(void* aligned) const { *static_cast<uint4*>(aligned) = bits; }

  static TEPO_INLINE Vector gather(const T* unaligned) {
    T values[SIZE];
    for (int i = 0; i < SIZE; i++) values[i] = unaligned[i];
    Vector vector;
    memcpy(&vector, values, sizeof vector);
    return vector;
  }

  static TEPO_INLINE Vector minus_inf() {
    constexpr uint32_t word = SIZE == 4 ? 0xff800000 : std::is_same_v<T, Bf16> ? 0xff80ff80 : 0xfc00fc00;
    return {{word, word, word, word}};
  }

  TEPO_INLINE float operator[](int i) const {
    const uint32_t words[] = {bits.x, bits.y, bits.z, bits.w}, word = words[i * 4 / SIZE];
    if constexpr (SIZE == 4) return __uint_as_float(word);
    else if constexpr (std::is_same_v<T, Bf16>) return __uint_as_float(i % 2 ? word & 0xffff0000 : word << 16);
    else return half_to_float(i % 2 ? word >> 16 : word);
  }

  // Rounds value(i) into each place i.
  template <class Function>
  static TEPO_INLINE Vector of(const Function& value) {
    const auto word = [&](int i) {
      if constexpr (SIZE == 4) return __float_as_uint(value(i));
      else return pack(T{}, value(2 * i), value(2 * i + 1));
    };
    return {{word(0), word(1), word(2), word(3)}};
  }

  template <class Function>
  TEPO_INLINE Vector map(const Function& f) const {
    return of([&](int i) { return f((*this)[i]); });
  }
};

}  // namespace tepo
