// The CPU library's entry points: pick the instruction set, and spread rows over threads.
#include "../maths.h"
#include "chosen.h"
#include "isa.h"
#include "threads.h"

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace tepo {

enum Isa : int32_t { PORTABLE, AVX2, AVX512 };

struct Launch {
  OpenMpParallel openmp;  // null when torch has no OpenMP runtime
  int32_t threads;
  Isa isa;
};

namespace {

constexpr int64_t HUGE_PAGE = 2 << 20;

struct Kernels {
  const RowKernels& rows;
  const PairKernels& pairs;
  const SupportKernels& support;
};

Kernels kernels([[maybe_unused]] Isa isa) {
#ifdef __x86_64__
  if (isa == AVX512) return {avx512::rows, avx512::pairs, avx512::support};
  if (isa == AVX2) return {avx2::rows, avx2::pairs, avx2::support};
#endif
  return {portable::rows, portable::pairs, portable::support};
}

// A task is several huge pages long where the batch allows, so two threads seldom fault on the same one.
template <class Body>
void for_each(int64_t count, int64_t elements_each, const Launch& launch, const Body& body) {
  constexpr int64_t SMALLEST = 1 << 15, LARGEST = 2 * HUGE_PAGE;
  elements_each += 512;  // an item's scalar work costs about as much
  const int64_t task = std::clamp(count * elements_each / (16 * launch.threads), SMALLEST, LARGEST);
  parallel_for(count, task / elements_each + 1, launch.threads, launch.openmp, body);
}

}  // namespace
}  // namespace tepo

using namespace tepo;

TEPO_EXPORT int tepo_best_isa() {
#ifdef __x86_64__
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return PORTABLE;
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") ? AVX512 : AVX2;
#else
  return PORTABLE;
#endif
}

// Faulting a new gradient in 4 KiB at a time costs several times the arithmetic. This is only advice.
TEPO_EXPORT void tepo_advise_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] int64_t bytes) {
#ifdef MADV_HUGEPAGE
  const uintptr_t begin = (uintptr_t(data) + HUGE_PAGE - 1) & -HUGE_PAGE, end = (uintptr_t(data) + bytes) & -HUGE_PAGE;
  if (begin < end) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

const char* tepo_row_stats(const Rows* rows, RowStats* stats, int entropy, const Launch* launch) {
  const auto kernel = kernels(launch->isa).rows.stats;
  for_each(rows->batch * rows->length, rows->vocab, *launch, [=](int64_t row) { kernel(*rows, stats, entropy, row); });
  return nullptr;
}

const char* tepo_sequence_terms(const Sequences* in, const Launch* launch) {
  for_each(in->count, in->tokens / (in->count + 1), *launch, [=](int64_t sequence) {
    const int64_t begin = sequence_start(*in, sequence), end = sequence_start(*in, sequence + 1);
    SequenceSums sums;
    for (int64_t token = begin; token < end; token++) sums.add(*in, sequence, token);
    const float coef = sums.finish(*in, sequence);
    for (int64_t token = begin; token < end; token++) in->coef[token] = in->mask[token] ? coef : 0;
  });
  return nullptr;
}

const char* tepo_row_gradient(const Rows* rows, const RowGradient* grad, const Launch* launch) {
  const auto kernel = kernels(launch->isa).rows.gradient;
  for_each(rows->batch * rows->length, rows->vocab, *launch, [=](int64_t row) { kernel(*rows, *grad, row); });
  return nullptr;
}

const char* tepo_one_pass(const Rows* rows, const RowGradient* grad, const Launch* launch) {
  const auto kernel = kernels(launch->isa).rows.one_pass;
  for_each(rows->batch * rows->length, rows->vocab, *launch, [=](int64_t row) { kernel(*rows, *grad, row); });
  return nullptr;
}

const char* tepo_pick(const Rows* rows, const Chosen* chosen, int64_t* labels, const Launch* launch) {
  static constexpr decltype(&pick_row<Fp32>) variants[] = {pick_row<Bf16>, pick_row<Fp16>, pick_row<Fp32>};
  const auto kernel = variants[rows->dtype];
  const int64_t cost = 64 * chosen->count;
  for_each(rows->batch * rows->length, cost, *launch, [=](int64_t row) { kernel(*rows, *chosen, labels, row); });
  return nullptr;
}

const char* tepo_chosen_gradient(const Rows* rows, const Chosen* chosen, const ChosenGradient* grad,
                                 const Launch* launch) {
  static constexpr decltype(&chosen_gradient_row<Fp32>) variants[] = {
      chosen_gradient_row<Bf16>, chosen_gradient_row<Fp16>, chosen_gradient_row<Fp32>};
  const auto kernel = variants[rows->dtype];
  const int64_t cost = 64 * chosen->count;
  for_each(rows->batch * rows->length, cost, *launch, [=](int64_t row) { kernel(*rows, *chosen, *grad, row); });
  return nullptr;
}

const char* tepo_pair_stats(const Pairs* pairs, PairStats* stats, const Launch* launch) {
  const auto kernel = kernels(launch->isa).pairs.stats;
  for_each(pairs->batch * pairs->length, pairs->vocab, *launch, [=](int64_t row) { kernel(*pairs, stats, row); });
  return nullptr;
}

const char* tepo_mixture_stats(const Pairs* pairs, PairStats* stats, const Launch* launch) {
  const auto kernel = kernels(launch->isa).pairs.mixture;
  for_each(pairs->batch * pairs->length, pairs->vocab, *launch, [=](int64_t row) { kernel(*pairs, stats, row); });
  return nullptr;
}

const char* tepo_pair_gradient(const Pairs* pairs, const PairGradient* grad, const Launch* launch) {
  const auto kernel = kernels(launch->isa).pairs.gradient;
  for_each(pairs->batch * pairs->length, pairs->vocab, *launch, [=](int64_t row) { kernel(*pairs, *grad, row); });
  return nullptr;
}

const char* tepo_dots(const Dots* in, const Launch* launch) {
  const auto kernel = kernels(launch->isa).support.dot;
  for_each(in->count, in->width, *launch, [=](int64_t pair) { kernel(*in, pair); });
  return nullptr;
}

const char* tepo_sum_rows(const RowSums* in, const Launch* launch) {
  const auto kernel = kernels(launch->isa).support.sum;
  for_each(in->count, 4 * in->width, *launch, [=](int64_t segment) { kernel(*in, segment); });
  return nullptr;
}
