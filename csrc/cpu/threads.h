// A parallel loop that borrows torch's OpenMP threads, so this library links no runtime of its own.
#pragma once

#include <stdint.h>

#include <algorithm>
#include <atomic>
#include <system_error>
#include <thread>
#include <vector>

#ifdef __x86_64__
#include <xmmintrin.h>
#endif

namespace tepo {

// GOMP_parallel, which the GNU, LLVM and Intel runtimes all export.
using OpenMpParallel = void (*)(void (*body)(void*), void* data, unsigned threads, unsigned flags);

// x86 spends over a hundred cycles on each subnormal result, and peaked logits make many.
#ifdef __x86_64__
struct FlushSubnormals {
  const unsigned saved = _mm_getcsr();
  FlushSubnormals() { _mm_setcsr(saved | _MM_FLUSH_ZERO_ON); }
  ~FlushSubnormals() { _mm_setcsr(saved); }
};
#else
struct FlushSubnormals {};
#endif

// Calls body(i) for each i below count. Threads claim `grain` items at a time, since masked rows are nearly free.
template <class Body>
void parallel_for(int64_t count, int64_t grain, int64_t threads, OpenMpParallel openmp, const Body& body) {
  std::atomic<int64_t> next{0};
  auto work = [&] {
    [[maybe_unused]] const FlushSubnormals flush;
    for (int64_t begin; (begin = next.fetch_add(grain)) < count;)
      for (int64_t i = begin; i < std::min(begin + grain, count); i++) body(i);
  };
  if (threads <= 1 || count <= grain) return work();
  if (openmp) return openmp([](void* data) { (*static_cast<decltype(work)*>(data))(); }, &work, threads, 0);

  std::vector<std::thread> helpers;
  try {
    for (int64_t i = 1; i < threads && i * grain < count; i++) helpers.emplace_back(work);
  } catch (const std::system_error&) {  // out of threads: those that started do all the work
  }
  work();
  for (std::thread& helper : helpers) helper.join();
}

}  // namespace tepo
