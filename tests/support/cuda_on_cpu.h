// Stands in for csrc/cuda/platform.cuh, so that the CUDA kernels' own source runs on a CPU.
// Blocks run one after another. A block's threads are coroutines, each running until a barrier or a shuffle stops it.
#pragma once

#include <math.h>
#include <stdint.h>
#include <string.h>
#include <ucontext.h>

#include <functional>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/common_interface_defs.h>
#else
#define __sanitizer_start_switch_fiber(...)
#define __sanitizer_finish_switch_fiber(...)
#endif

#define __global__ static
#define __shared__ static
#define __launch_bounds__(...)

struct alignas(16) uint4 {  // UBSan checks this alignment at every access
  uint32_t x, y, z, w;
};
static struct { unsigned x; } threadIdx, blockIdx;

inline float __uint_as_float(uint32_t bits) { return __builtin_bit_cast(float, bits); }
inline uint32_t __float_as_uint(float x) { return __builtin_bit_cast(uint32_t, x); }
inline float __fmul_rn(float a, float b) { return a * b; }
inline float __fdividef(float a, float b) { return a / b; }

namespace emulator {

constexpr unsigned MAX_THREADS = 1024, WARP = 32, STACK = 32 << 10;

struct Barrier {
  unsigned waiting, generation;
};

alignas(64) static char stacks[MAX_THREADS][STACK];
static ucontext_t scheduler, contexts[MAX_THREADS];
static const void* scheduler_stack;
static size_t scheduler_stack_size;
static bool finished[MAX_THREADS], progressed;
static Barrier block_barrier, warp_barriers[MAX_THREADS / WARP];
static unsigned block_size;
static std::function<void()> body;

inline void yield() {
  [[maybe_unused]] void* frames;
  __sanitizer_start_switch_fiber(finished[threadIdx.x] ? nullptr : &frames, scheduler_stack, scheduler_stack_size);
  swapcontext(&contexts[threadIdx.x], &scheduler);
  __sanitizer_finish_switch_fiber(frames, &scheduler_stack, &scheduler_stack_size);
}

inline void wait(Barrier& barrier, unsigned parties) {
  const unsigned generation = barrier.generation;
  progressed = true;
  if (++barrier.waiting == parties) barrier = {0, generation + 1};
  while (barrier.generation == generation) yield();
}

inline void thread_main() {
  __sanitizer_finish_switch_fiber(nullptr, &scheduler_stack, &scheduler_stack_size);
  body();
  finished[threadIdx.x] = progressed = true;
  yield();
}

// False on a deadlock: a barrier that some thread never reaches.
inline bool run_block() {
  block_barrier = {};
  for (unsigned i = 0; i < block_size; i++) {
    getcontext(&contexts[i]);
    contexts[i].uc_stack = {stacks[i], 0, STACK};
    makecontext(&contexts[i], thread_main, 0);
    finished[i] = false;
    warp_barriers[i / WARP] = {};
  }
  for (unsigned running = block_size; running;) {
    progressed = false;
    for (unsigned turn = 0; turn < block_size; turn++) {
      // Odd blocks run their threads backwards, so that a missing barrier cannot hide behind one order.
      const unsigned i = threadIdx.x = blockIdx.x % 2 ? block_size - 1 - turn : turn;
      if (finished[i]) continue;
      [[maybe_unused]] void* frames;
      __sanitizer_start_switch_fiber(&frames, stacks[i], STACK);
      swapcontext(&scheduler, &contexts[i]);
      __sanitizer_finish_switch_fiber(frames, nullptr, nullptr);
      running -= finished[i];
    }
    if (!progressed) return false;
  }
  return true;
}

}  // namespace emulator

inline void __syncthreads() { emulator::wait(emulator::block_barrier, emulator::block_size); }

template <class Value>
Value __shfl_xor_sync(unsigned, Value value, int distance) {
  static Value offered[2][emulator::MAX_THREADS];  // by turns, so that a fast lane cannot overwrite an unread value
  emulator::Barrier& warp = emulator::warp_barriers[threadIdx.x / emulator::WARP];
  Value* slots = offered[warp.generation % 2];
  slots[threadIdx.x] = value;
  emulator::wait(warp, emulator::WARP);
  return slots[threadIdx.x ^ distance];
}

namespace tepo {

struct Launch {};

using Fp16 = _Float16;

struct Bf16 {
  uint16_t bits;

  Bf16() = default;
  explicit Bf16(float x) : bits(x != x ? 0x7fff : (__float_as_uint(x) + 0x7fff + (__float_as_uint(x) >> 16 & 1)) >> 16) {}
  explicit operator float() const { return __uint_as_float(uint32_t(bits) << 16); }
};

inline float half_to_float(uint16_t bits) { return __builtin_bit_cast(Fp16, bits); }

template <class T>
uint32_t pack(T, float low, float high) {
  return __builtin_bit_cast(uint16_t, T(low)) | uint32_t(__builtin_bit_cast(uint16_t, T(high))) << 16;
}

template <class... Args>
const char* launch(void (*kernel)(Args...), unsigned blocks, unsigned threads, const Launch&, Args... args) {
  if (blocks == 0 || threads > emulator::MAX_THREADS) return "invalid configuration";
  emulator::block_size = threads;
  emulator::body = [&] { kernel(args...); };
  for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++)
    if (!emulator::run_block()) return "deadlock";
  return nullptr;
}

}  // namespace tepo
