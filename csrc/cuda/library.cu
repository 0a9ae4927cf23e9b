// The CUDA library's entry points: pick a kernel's variant, and launch it.
#ifdef __CUDACC__
#include "platform.cuh"
#endif

#include "chosen.cuh"
#include "divergence.cuh"
#include "kernels.cuh"

using namespace tepo;

namespace {

template <class... Args>
const char* run(void (*kernel)(Args...), int64_t blocks, int threads, const Launch* where, Args... args) {
  if (blocks > INT32_MAX) return "a batch may have at most 2^31 - 1 rows";
  return blocks ? launch(kernel, blocks, threads, *where, args...) : nullptr;
}

Transform transform(double temperature, double softcap) {
  return {float(LOG2E / temperature), float(temperature), float(softcap), float(softcap ? 1 / softcap : 0)};
}

Transform transform(const Rows& rows) { return transform(rows.temperature, rows.softcap); }

PairTransform transform(const Pairs& pairs) {
  return {PairOptions(pairs), transform(pairs.temperature, pairs.softcap),
          transform(pairs.temperature, pairs.target_softcap), float(pairs.target_scale)};
}

// Says whether each row of the logits lies as far past a 16-byte boundary as that row of `other`.
template <class AnyRows>
bool aligned_alike(const AnyRows& rows, const Matrix& other) {
  const Matrix& in = rows.logits;
  const int size = rows.dtype == FP32 ? 4 : 8;
  return (uintptr_t(in.data) - uintptr_t(other.data)) % 16 == 0 &&
         (rows.batch == 1 || (in.batch_stride - other.batch_stride) % size == 0) &&
         (rows.length == 1 || (in.row_stride - other.row_stride) % size == 0);
}

bool is_plain(const Pairs& pairs) { return !is_transformed(pairs) && aligned_alike(pairs, pairs.target_logits); }

}  // namespace

#define OPTIONS(of, T) {{of(T, false, false), of(T, false, true)}, {of(T, true, false), of(T, true, true)}}
#define VARIANTS(of) {OPTIONS(of, Bf16), OPTIONS(of, Fp16), OPTIONS(of, float)}
#define STATS(...) row_stats_kernel<__VA_ARGS__>
#define ONE_PASS(...) one_pass_kernel<__VA_ARGS__>
#define GRADIENT(...) {row_gradient_kernel<__VA_ARGS__, false>, row_gradient_kernel<__VA_ARGS__, true>}

const char* tepo_row_stats(const Rows* rows, RowStats* stats, int entropy, const Launch* where) {
  static void (*const variants[3][2][2])(Rows, Transform, RowStats*) = VARIANTS(STATS);
  const auto kernel = variants[rows->dtype][rows->softcap != 0][entropy != 0];
  return run(kernel, rows->batch * rows->length, THREADS, where, *rows, transform(*rows), stats);
}

const char* tepo_sequence_terms(const Sequences* in, const Launch* where) {
  return run(sequence_terms_kernel, in->count, THREADS, where, *in);
}

const char* tepo_row_gradient(const Rows* rows, const RowGradient* grad, const Launch* where) {
  static void (*const variants[3][2][2][2])(Rows, Transform, RowGradient) = VARIANTS(GRADIENT);
  const auto kernel = variants[rows->dtype][rows->softcap != 0][grad->dentropy != nullptr][aligned_alike(*rows, grad->out)];
  return run(kernel, rows->batch * rows->length, THREADS, where, *rows, transform(*rows), *grad);
}

const char* tepo_one_pass(const Rows* rows, const RowGradient* grad, const Launch* where) {
  static void (*const variants[3][2][2])(Rows, Transform, RowGradient) = VARIANTS(ONE_PASS);
  const auto kernel = variants[rows->dtype][rows->softcap != 0][aligned_alike(*rows, grad->out)];
  return run(kernel, rows->batch * rows->length, ONE_PASS_THREADS, where, *rows, transform(*rows), *grad);
}

const char* tepo_pick(const Rows* rows, const Chosen* chosen, int64_t* labels, const Launch* where) {
  static void (*const variants[3])(Rows, Chosen, int64_t*) = {pick_kernel<Bf16>, pick_kernel<Fp16>, pick_kernel<float>};
  return run(variants[rows->dtype], rows->batch * rows->length, CHOSEN_THREADS, where, *rows, *chosen, labels);
}

const char* tepo_chosen_gradient(const Rows* rows, const Chosen* chosen, const ChosenGradient* grad,
                                 const Launch* where) {
  static void (*const variants[3])(Rows, Transform, Chosen, ChosenGradient) = {
      chosen_gradient_kernel<Bf16>, chosen_gradient_kernel<Fp16>, chosen_gradient_kernel<float>};
  const int64_t blocks = rows->batch * rows->length;
  return run(variants[rows->dtype], blocks, CHOSEN_THREADS, where, *rows, transform(*rows), *chosen, *grad);
}

const char* tepo_pair_stats(const Pairs* pairs, PairStats* stats, const Launch* where) {
  static void (*const variants[3][2][3])(Pairs, PairTransform, PairStats*) = PAIR_VARIANTS(KINDS, pair_stats_kernel);
  const auto kernel = variants[pairs->dtype][is_plain(*pairs)][pairs->kind];
  return run(kernel, pairs->batch * pairs->length, THREADS, where, *pairs, transform(*pairs), stats);
}

const char* tepo_mixture_stats(const Pairs* pairs, PairStats* stats, const Launch* where) {
  static void (*const variants[3][2])(Pairs, PairTransform, PairStats*) = PAIR_VARIANTS(ONE, mixture_stats_kernel);
  const auto kernel = variants[pairs->dtype][is_plain(*pairs)];
  return run(kernel, pairs->batch * pairs->length, THREADS, where, *pairs, transform(*pairs), stats);
}

const char* tepo_pair_gradient(const Pairs* pairs, const PairGradient* grad, const Launch* where) {
  static void (*const variants[3][2][3])(Pairs, PairTransform, PairGradient) =
      PAIR_VARIANTS(KINDS, pair_gradient_kernel);
  const auto kernel = variants[pairs->dtype][is_plain(*pairs) && aligned_alike(*pairs, grad->out)][pairs->kind];
  return run(kernel, pairs->batch * pairs->length, THREADS, where, *pairs, transform(*pairs), *grad);
}
