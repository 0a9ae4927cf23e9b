// The passes over a row of logits. Compiled once per instruction set, with -DTEPO_ISA=<its table's name>.
// A row's arithmetic depends on neither its address nor its thread, so results repeat bit for bit.
#include <stdlib.h>

#include "formats.h"
#include "isa.h"
#include "softcap.h"

namespace tepo {
namespace {

constexpr int64_t BLOCK = 128 * STEP;  // columns summed in fp32 before they join the row's fp64 sum
constexpr int PREFETCH_BYTES = 4096;  // the hardware prefetcher stops at each page boundary

// The inner loops' load: two steps, from memory.
template <class T>
TEPO_INLINE void stream(const T* from, Vec (&x)[4]) {
  for (size_t line = 0; line < 2 * STEP * sizeof(T); line += 64)
    __builtin_prefetch(reinterpret_cast<const void*>(uintptr_t(from) + PREFETCH_BYTES + line), 0, 2);
  const Pair first = T::load(from), second = T::load(from + STEP);
  x[0] = first.a, x[1] = first.b, x[2] = second.a, x[3] = second.b;
}

// Takes raw logits to base-2 exponents.
template <bool SOFTCAP>
struct Transform {
  float scale;
  Softcap softcap;

  explicit Transform(const Rows& rows) : scale(LOG2E / rows.temperature), softcap(rows.softcap) {}

  TEPO_INLINE Vec capped(Vec x) const { return SOFTCAP ? softcap.capped(x) : x; }
  TEPO_INLINE Vec slope(Vec x) const { return SOFTCAP ? softcap.slope(x) : splat(1); }
  TEPO_INLINE Vec exponent(Vec capped, float top) const { return max((capped - top) * scale, splat(EXPONENT_FLOOR)); }
};

struct BlockSums {
  float top, sum, weighted;
};

// What one pass keeps of a block, in cache, to write its gradient without a second exp.
struct Kept {
  Vec e[BLOCK / LANES];  // 2^t times the softcap's slope
  int64_t at, count;
  float top;  // that t was taken from
};

template <class T, bool SOFTCAP, bool ENTROPY, bool KEEP>
TEPO_INLINE BlockSums sum_block(const T* logits, int64_t count, float top, const Transform<SOFTCAP> z, Vec* kept) {
  Vec tops = splat(top), sums[2] = {}, weighted[2] = {};
  const auto add = [&](auto& x, int64_t present) ALWAYS_INLINE {
    constexpr int N = sizeof x / sizeof(Vec);
    Vec t[N], e[N];
    FOR_EACH(i, N) t[i] = z.capped(x[i]);
    if (N == 2)  // spare lanes become -inf after the softcap, which would make them finite
      FOR_EACH(i, N) t[i] = columns<T>(i) < float(present) ? t[i] : splat(-INFINITY);
    FOR_EACH(i, N) tops = max(t[i], tops);
    FOR_EACH(i, N) e[i] = t[i] - top;
    exp2_each<KEEP ? T::EXP2_DEGREE : 5>(e, z.scale);
    FOR_EACH(i, N) sums[i % 2] += e[i];
    if (ENTROPY) FOR_EACH(i, N) weighted[i % 2] += e[i] * z.exponent(t[i], top);
    if (KEEP) FOR_EACH(i, N) *kept++ = e[i] * z.slope(x[i]);
  };
  for (Vec x[4]; count >= 2 * STEP; count -= 2 * STEP, logits += 2 * STEP) {
    stream(logits, x);
    add(x, 2 * STEP);
  }
  for (; count > 0; count -= STEP, logits += STEP) {
    const Pair some = load_some(logits, count);
    Vec x[] = {some.a, some.b};
    add(x, count);
  }
  return {max_lanes(tops), sum_lanes(sums[0] + sums[1]), ENTROPY ? sum_lanes(weighted[0] + weighted[1]) : 0};
}

// With KEEP, `kept` is filled block by block, and ends past the last.
template <class T, bool SOFTCAP, bool ENTROPY, bool KEEP>
TEPO_INLINE RowStats read_row(const T* logits, int64_t vocab, int64_t label, const Transform<SOFTCAP> z, Kept*& kept) {
  const float label_logit = z.capped(load_some(logits + label, 1).a)[0];

  // Bet that a block holds no new maximum, which spares it a pass to find one. The bet is lost about
  // log(blocks) times a row, and then the block is summed again from L1.
  Vec tops = splat(label_logit);  // a glance at the start, or the first bet would nearly always be lost
  for (int64_t at = 0; at + STEP <= vocab && at < 8 * STEP; at += STEP) {
    const Pair x = T::load(logits + at);
    tops = max(z.capped(x.b), max(z.capped(x.a), tops));
  }
  Others<double> others(max_lanes(tops));
  const int64_t spans[2][2] = {{0, label}, {label + 1, vocab}};
  for (const auto& [begin, end] : spans) {
    for (int64_t at = begin; at < end;) {
      const int64_t count = end - at < BLOCK ? end - at : BLOCK;
      const auto block = sum_block<T, SOFTCAP, ENTROPY, KEEP>(logits + at, count, others.top, z, KEEP ? kept->e : nullptr);
      if (block.top > others.top) {
        others.raise_top(block.top, z.scale);
        continue;
      }
      if (KEEP) kept->at = at, kept->count = count, kept->top = others.top, kept++;
      others.sum += block.sum;
      others.weighted += block.weighted;
      at += count;
    }
  }
  return others.finish(label_logit, z.scale);
}

template <class T, bool SOFTCAP, bool ENTROPY>
RowStats stats(const Rows& rows, int64_t row) {
  const int64_t label = rows.labels[row];
  if (!in_vocab(label, rows.vocab)) return unread_row(label);
  const T* logits = row_start<T>(rows.logits, row, rows.length);
  Kept* none = nullptr;
  return read_row<T, SOFTCAP, ENTROPY, false>(logits, rows.vocab, label, Transform<SOFTCAP>(rows), none);
}

template <class T, bool SOFTCAP, bool ENTROPY>
void write_row(const Rows& rows, int64_t row, const RowStats& stats, const RowFactors& factors, T* out) {
  const T* logits = row_start<T>(rows.logits, row, rows.length);
  const int64_t label = rows.labels[row], vocab = rows.vocab;
  const Transform<SOFTCAP> z(rows);
  const float top = stats.top, constant = factors.constant, linear = plain_nan(factors.linear);
  if (constant != constant) return fill(out, vocab, NAN);  // AVX-512's 2^t would lose it wherever t is -inf
  const auto differentiate = [=](auto& x) ALWAYS_INLINE {
    constexpr int N = sizeof x / sizeof(Vec);
    Vec t[N], e[N];
    FOR_EACH(i, N) t[i] = z.capped(x[i]), e[i] = t[i] - top;
    exp2_each<T::EXP2_DEGREE>(e, z.scale, ENTROPY ? 1 : constant);
    if (ENTROPY) FOR_EACH(i, N) e[i] *= constant + linear * z.exponent(t[i], top);
    FOR_EACH(i, N) x[i] = e[i] * z.slope(x[i]);
  };

  // Read now, because `out` may be the logits.
  const Vec at_label = plain_nan(factors.at_label) * z.slope(load_some(logits + label, 1).a);
  int64_t at = 0;
  for (Vec x[4]; at + 2 * STEP <= vocab; at += 2 * STEP) {
    stream(logits + at, x);
    differentiate(x);
    T::store(out + at, {x[0], x[1]});
    T::store(out + at + STEP, {x[2], x[3]});
  }
  for (; at < vocab; at += STEP) {
    const Pair some = load_some(logits + at, vocab - at);
    Vec x[] = {some.a, some.b};
    differentiate(x);
    store_some(out + at, {x[0], x[1]}, vocab - at);
  }
  store_some(out + label, {at_label, at_label}, 1);
}

template <class T, bool SOFTCAP, bool ENTROPY>
void gradient(const Rows& rows, const RowGradient& grad, int64_t row) {
  T* out = row_start<T>(grad.out, row, rows.length);
  const float dlogp = grad.dlogp[row], dentropy = ENTROPY ? grad.dentropy[row] : 0;
  if (!in_vocab(rows.labels[row], rows.vocab) || (dlogp == 0 && dentropy == 0)) return fill(out, rows.vocab, 0);
  const RowStats& found = grad.stats[row];
  write_row<T, SOFTCAP, ENTROPY>(rows, row, found, RowFactors(found, dlogp, dentropy, rows.temperature), out);
}

// Each thread's room for one row, which it keeps between calls. Null if there is no memory for it.
Kept* room_for(int64_t vocab) {
  static thread_local struct Room {
    void* memory = nullptr;
    size_t bytes = 0;
    ~Room() { free(memory); }
  } room;
  if (const size_t bytes = (vocab / BLOCK + 2) * sizeof(Kept); bytes > room.bytes) {
    free(room.memory);
    room.memory = aligned_alloc(alignof(Kept), bytes);
    room.bytes = room.memory ? bytes : 0;
  }
  return static_cast<Kept*>(room.memory);
}

template <class T, bool SOFTCAP>
void one_pass(const Rows& rows, const RowGradient& grad, int64_t row) {
  const int64_t label = rows.labels[row];
  if (!in_vocab(label, rows.vocab) || grad.dlogp[row] == 0) return gradient<T, SOFTCAP, false>(rows, grad, row);
  const T* logits = row_start<T>(rows.logits, row, rows.length);
  T* out = row_start<T>(grad.out, row, rows.length);
  const Transform<SOFTCAP> z(rows);
  Kept *const first = room_for(rows.vocab), *kept = first;
  const RowStats found = first ? read_row<T, SOFTCAP, false, true>(logits, rows.vocab, label, z, kept)
                               : stats<T, SOFTCAP, false>(rows, row);
  const RowFactors factors(found, grad.dlogp[row], 0, rows.temperature);
  if (!first || factors.constant != factors.constant) return write_row<T, SOFTCAP, false>(rows, row, found, factors, out);

  const Vec at_label = factors.at_label * z.slope(load_some(logits + label, 1).a);
  store_some(out + label, {at_label, at_label}, 1);
  while (kept != first) {  // the last block first: it is the likeliest to be near the core still
    const Kept& block = *--kept;
    const Vec factor = factors.constant * exp2(z.exponent(splat(block.top), found.top)), *e = block.e;
    T* to = out + block.at;
    int64_t count = block.count;
    for (; count >= STEP; count -= STEP, to += STEP, e += 2) T::store(to, {e[0] * factor, e[1] * factor});
    if (count) store_some(to, {e[0] * factor, e[1] * factor}, count);
  }
}

#define OPTIONS(kernel, T) \
  {{kernel<T, false, false>, kernel<T, false, true>}, {kernel<T, true, false>, kernel<T, true, true>}}
#define VARIANTS(of, kernel) {of(kernel, Bf16), of(kernel, Fp16), of(kernel, Fp32)}
#define SOFTCAPS(kernel, T) {kernel<T, false>, kernel<T, true>}

void any_stats(const Rows& rows, RowStats* out, bool entropy, int64_t row) {
  static constexpr RowStats (*variants[3][2][2])(const Rows&, int64_t) = VARIANTS(OPTIONS, stats);
  out[row] = variants[rows.dtype][rows.softcap != 0][entropy](rows, row);
}

void any_gradient(const Rows& rows, const RowGradient& grad, int64_t row) {
  static constexpr void (*variants[3][2][2])(const Rows&, const RowGradient&, int64_t) = VARIANTS(OPTIONS, gradient);
  variants[rows.dtype][rows.softcap != 0][grad.dentropy != nullptr](rows, grad, row);
}

void any_one_pass(const Rows& rows, const RowGradient& grad, int64_t row) {
  static constexpr void (*variants[3][2])(const Rows&, const RowGradient&, int64_t) = VARIANTS(SOFTCAPS, one_pass);
  variants[rows.dtype][rows.softcap != 0](rows, grad, row);
}

}  // namespace

const RowKernels TEPO_ISA::rows = {any_stats, any_gradient, any_one_pass};

}  // namespace tepo
