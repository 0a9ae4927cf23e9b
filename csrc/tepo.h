// The C interface that the CPU and CUDA libraries both export, mirrored in tepo_kernels/backends/native.py.
// It speaks raw pointers and strides, so one build serves every version of torch and Python.
#pragma once

#include <stdint.h>

#define TEPO_EXPORT extern "C" __attribute__((visibility("default")))

namespace tepo {

constexpr int64_t IGNORE = -100;  // the label of a masked row

enum Dtype : int32_t { BF16, FP16, FP32 };

// A [batch, length, vocab] tensor whose last axis is contiguous. Strides count elements.
struct Matrix {
  void* data;
  int64_t batch_stride, row_stride;
};

struct Rows {
  Matrix logits;
  const int64_t* labels;  // [batch * length]
  int64_t batch, length, vocab;
  double temperature, softcap;  // softcap is 0 when off
  Dtype dtype;
};

// What one read of a row leaves behind: softmax(z)_v = exp((capped_v - top) / temperature - log_total).
struct RowStats {
  float logp, entropy;
  float top;        // the largest logit, after the softcap
  float log_total;  // kept apart from top: their sum would lose digits when logits are large
  float miss;       // 1 - softmax(z)_label, found without that subtraction
};

struct RowGradient {
  const RowStats* stats;  // [batch * length], like the next two
  const float* dlogp;
  const float* dentropy;  // may be null
  Matrix out;             // may be the logits themselves
};

// The ids whose log-probs are wanted.
struct Chosen {
  const int64_t* ids;  // [batch * length, count], with -1 for none
  float* logits;       // at those ids, before the softcap
  int64_t count;
  int64_t first_id;  // the id of the logits' first column
};

struct ChosenGradient {
  const RowStats* stats;
  const float *logp, *own, *others;  // one for each chosen id
  const float* dentropy;             // one for each row; may be null
  Matrix out;
};

enum Kind : int32_t { REVERSE_KL, FORWARD_KL, JSD };

// The rows of a divergence. Both sides have one dtype.
struct Pairs {
  Matrix logits, target_logits;
  const uint8_t* mask;  // [batch * length]
  int64_t batch, length, vocab;
  double beta, temperature;
  double softcap, target_softcap;  // 0 when off
  double target_scale;             // multiplies the target's logits, after their softcap
  Kind kind;
  Dtype dtype;
};

// What reading a pair of rows leaves behind. `PairStats` in tepo_kernels/backends/base.py describes each field.
struct PairStats {
  float divergence, entropy;
  float top, target_top, target_at_top;
  float total, target_total, excess, weighted_gap, weighted_logit;
};

struct PairGradient {
  const PairStats* stats;  // [batch * length], like the next two
  const float* ddivergence;
  const float* dentropy;  // may be null
  Matrix out;             // may be the model's logits
};

struct Sequences {
  const float *logp, *old_logp;  // [tokens]
  const float* adv;              // [tokens] or [count]
  const uint8_t* mask;           // [tokens]
  const int64_t* offsets;        // [count + 1]
  int64_t count, tokens;
  double low, high;  // the clip range of the ratio
  int32_t adv_per_token;
  float* coef;   // out, [tokens]: N * dloss/dlogp
  float* terms;  // out, [4, count]: N * loss, tokens, clipped tokens, ratio
};

// Rows of a matrix whose last axis is contiguous.
struct Gathered {
  const void* data;
  int64_t stride;
  const int64_t* rows;
};

struct Dots {
  Gathered a, b;
  float* out;  // [count]
  int64_t count, width;
  Dtype dtype;
};

// out[rows[s]] = the sum of coef[e] * source[e], for the counts[s] entries e from begins[s] on.
struct RowSums {
  Gathered source;
  const float* coef;
  const int64_t *begins, *counts, *rows;  // [count]
  void* out;
  int64_t out_stride, count, width;
  Dtype dtype, out_dtype;
};

struct Launch;  // where to run; each library defines its own

}  // namespace tepo

// Each returns null, or the text of an error.
TEPO_EXPORT const char* tepo_row_stats(const tepo::Rows*, tepo::RowStats*, int entropy, const tepo::Launch*);
TEPO_EXPORT const char* tepo_sequence_terms(const tepo::Sequences*, const tepo::Launch*);
TEPO_EXPORT const char* tepo_row_gradient(const tepo::Rows*, const tepo::RowGradient*, const tepo::Launch*);
// row_stats and row_gradient at once, for a `dlogp` that is known beforehand. `stats` and `dentropy` are not read.
TEPO_EXPORT const char* tepo_one_pass(const tepo::Rows*, const tepo::RowGradient*, const tepo::Launch*);
// Fills the chosen logits, and makes the first of each row's largest its label.
TEPO_EXPORT const char* tepo_pick(const tepo::Rows*, const tepo::Chosen*, int64_t* labels, const tepo::Launch*);
// Writes the chosen columns of the gradient, and no others.
TEPO_EXPORT const char* tepo_chosen_gradient(const tepo::Rows*, const tepo::Chosen*, const tepo::ChosenGradient*,
                                             const tepo::Launch*);
// A JSD also needs the second read of tepo_mixture_stats, which completes the statistics.
TEPO_EXPORT const char* tepo_pair_stats(const tepo::Pairs*, tepo::PairStats*, const tepo::Launch*);
TEPO_EXPORT const char* tepo_mixture_stats(const tepo::Pairs*, tepo::PairStats*, const tepo::Launch*);
TEPO_EXPORT const char* tepo_pair_gradient(const tepo::Pairs*, const tepo::PairGradient*, const tepo::Launch*);
// Only the CPU library has these two.
TEPO_EXPORT const char* tepo_dots(const tepo::Dots*, const tepo::Launch*);
TEPO_EXPORT const char* tepo_sum_rows(const tepo::RowSums*, const tepo::Launch*);
