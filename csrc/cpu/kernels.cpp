// The two passes over a row of logits. Compiled once per instruction set, with -DTEPO_ISA=<its table's name>.
// A row's arithmetic depends on neither its address nor its thread, so results repeat bit for bit.
#include "formats.h"
#include "isa.h"

namespace tepo {
namespace {

constexpr int64_t BLOCK = 64 * STEP;  // columns summed in fp32 before they join the row's fp64 sum
constexpr int PREFETCH_BYTES = 4096;  // the hardware prefetcher stops at each page boundary

template <class T>
TEPO_INLINE void prefetch(const T* step) {
  for (size_t line = 0; line < STEP * sizeof(T); line += 64)
    __builtin_prefetch(reinterpret_cast<const void*>(uintptr_t(step) + PREFETCH_BYTES + line), 0, 2);
}

// Takes raw logits to base-2 exponents.
template <bool SOFTCAP>
struct Transform {
  float scale, softcap, per_softcap;

  explicit Transform(const Rows& rows)
      : scale(LOG2E / rows.temperature), softcap(rows.softcap), per_softcap(SOFTCAP ? 1 / rows.softcap : 0) {}

  TEPO_INLINE Vec capped(Vec x) const {
    if (!SOFTCAP) return x;
    Vec product = softcap * tanh(x * per_softcap).value;
    asm("" : "+m"(product));  // round it here: fused into `capped - top`, the top logit would not cancel itself
    return product;
  }
  TEPO_INLINE Vec slope(Vec x) const { return SOFTCAP ? tanh(x * per_softcap).slope : splat(1); }
  TEPO_INLINE Vec exponent(Vec capped, float top) const { return (capped - top) * scale; }
};

struct BlockSums {
  float top, sum, weighted;
};

template <class T, bool SOFTCAP, bool ENTROPY>
TEPO_INLINE BlockSums sum_block(const T* logits, int64_t count, float top, const Transform<SOFTCAP> z) {
  Vec tops[2] = {splat(top), splat(top)}, sums[2] = {}, weighted[2] = {};
  const auto add = [&](int i, Vec capped) __attribute__((always_inline)) {
    const Vec t = z.exponent(capped, top), e = exp2(t);
    tops[i] = max(capped, tops[i]);
    sums[i] += e;
    if (ENTROPY) weighted[i] += e * max(t, splat(EXPONENT_FLOOR));
  };
  for (; count >= STEP; count -= STEP, logits += STEP) {
    prefetch(logits);
    const Pair x = T::load(logits);
    add(0, z.capped(x.a));
    add(1, z.capped(x.b));
  }
  if (count) {  // spare lanes become -inf after the softcap, which would make them finite
    const Pair x = load_some(logits, count);
    add(0, columns<T>(0) < float(count) ? z.capped(x.a) : splat(-INFINITY));
    add(1, columns<T>(1) < float(count) ? z.capped(x.b) : splat(-INFINITY));
  }
  return {max_lanes(max(tops[0], tops[1])), sum_lanes(sums[0] + sums[1]), sum_lanes(weighted[0] + weighted[1])};
}

template <class T, bool SOFTCAP, bool ENTROPY>
RowStats stats(const Rows& rows, int64_t row) {
  const int64_t label = rows.labels[row];
  if (!in_vocab(label, rows.vocab)) return unread_row(label);
  const T* logits = row_start<T>(rows.logits, row, rows.length);
  const Transform<SOFTCAP> z(rows);
  const float label_logit = z.capped(load_some(logits + label, 1).a)[0];

  // Bet that a block holds no new maximum, which spares it a pass to find one. The bet is lost about
  // log(blocks) times a row, and then the block is summed again from L1.
  Others<double> others(label_logit);
  const int64_t spans[2][2] = {{0, label}, {label + 1, rows.vocab}};
  for (const auto& [begin, end] : spans) {
    for (int64_t at = begin; at < end;) {
      const int64_t count = end - at < BLOCK ? end - at : BLOCK;
      const BlockSums block = sum_block<T, SOFTCAP, ENTROPY>(logits + at, count, others.top, z);
      if (block.top > others.top) {
        others.raise_top(block.top, z.scale);
        continue;
      }
      others.sum += block.sum;
      others.weighted += block.weighted;
      at += count;
    }
  }
  return others.finish(label_logit, z.scale);
}

// Rounding to bf16 carries into the sign of a NaN whose payload is all ones, so give it none.
TEPO_INLINE float plain_nan(float x) { return x == x ? x : NAN; }

template <class T, bool SOFTCAP, bool ENTROPY>
void gradient(const Rows& rows, const RowGradient& grad, int64_t row) {
  T* out = row_start<T>(grad.out, row, rows.length);
  const int64_t label = rows.labels[row], vocab = rows.vocab;
  const float dlogp = grad.dlogp[row], dentropy = ENTROPY ? grad.dentropy[row] : 0;
  if (!in_vocab(label, vocab) || (dlogp == 0 && dentropy == 0)) {
    memset(out, 0, vocab * sizeof(T));
    return;
  }
  const T* logits = row_start<T>(rows.logits, row, rows.length);
  const Transform<SOFTCAP> z(rows);
  const RowFactors factors(grad.stats[row], dlogp, dentropy, rows.temperature);
  const float top = grad.stats[row].top, constant = plain_nan(factors.constant), linear = plain_nan(factors.linear);
  const auto of = [=](Vec x) __attribute__((always_inline)) {
    const Vec t = z.exponent(z.capped(x), top);
    if (!ENTROPY) return exp2<T::EXP2_DEGREE>(t, constant) * z.slope(x);
    return exp2<T::EXP2_DEGREE>(t) * (constant + linear * max(t, splat(EXPONENT_FLOOR))) * z.slope(x);
  };

  // Read now, because `out` may be the logits.
  const Vec at_label = plain_nan(factors.at_label) * z.slope(load_some(logits + label, 1).a);
  int64_t at = 0;
  for (; at + STEP <= vocab; at += STEP) {
    prefetch(logits + at);
    const Pair x = T::load(logits + at);
    T::store(out + at, {of(x.a), of(x.b)});
  }
  const Pair x = load_some(logits + at, vocab - at);
  store_some(out + at, {of(x.a), of(x.b)}, vocab - at);
  store_some(out + label, {at_label, at_label}, 1);
}

#define OPTIONS(kernel, T) \
  {{kernel<T, false, false>, kernel<T, false, true>}, {kernel<T, true, false>, kernel<T, true, true>}}
#define VARIANTS(kernel) {OPTIONS(kernel, Bf16), OPTIONS(kernel, Fp16), OPTIONS(kernel, Fp32)}

void any_stats(const Rows& rows, RowStats* out, bool entropy, int64_t row) {
  static constexpr RowStats (*variants[3][2][2])(const Rows&, int64_t) = VARIANTS(stats);
  out[row] = variants[rows.dtype][rows.softcap != 0][entropy](rows, row);
}

void any_gradient(const Rows& rows, const RowGradient& grad, int64_t row) {
  static constexpr void (*variants[3][2][2])(const Rows&, const RowGradient&, int64_t) = VARIANTS(gradient);
  variants[rows.dtype][rows.softcap != 0][grad.dentropy != nullptr](rows, grad, row);
}

}  // namespace

const RowKernels TEPO_ISA = {any_stats, any_gradient};

}  // namespace tepo
