// kernels.cpp, divergence.cpp and support.cpp are compiled once per instruction set. Each fills one of these tables.
#pragma once

#include "../tepo.h"

namespace tepo {

struct RowKernels {
  void (*stats)(const Rows&, RowStats*, bool entropy, int64_t row);
  void (*gradient)(const Rows&, const RowGradient&, int64_t row);
  void (*one_pass)(const Rows&, const RowGradient&, int64_t row);
};

struct PairKernels {
  void (*stats)(const Pairs&, PairStats*, int64_t row);
  void (*mixture)(const Pairs&, PairStats*, int64_t row);
  void (*gradient)(const Pairs&, const PairGradient&, int64_t row);
};

struct SupportKernels {
  void (*dot)(const Dots&, int64_t pair);
  void (*sum)(const RowSums&, int64_t segment);
};

#define TEPO_TABLES(isa) \
  namespace isa { \
  extern const RowKernels rows; \
  extern const PairKernels pairs; \
  extern const SupportKernels support; \
  }
TEPO_TABLES(portable) TEPO_TABLES(avx2) TEPO_TABLES(avx512)

}  // namespace tepo
