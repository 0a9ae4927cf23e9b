// kernels.cpp is compiled once per instruction set. Each build fills one of these tables.
#pragma once

#include "../tepo.h"

namespace tepo {

struct RowKernels {
  void (*stats)(const Rows&, RowStats*, bool entropy, int64_t row);
  void (*gradient)(const Rows&, const RowGradient&, int64_t row);
  void (*one_pass)(const Rows&, const RowGradient&, int64_t row);
};

extern const RowKernels portable, avx2, avx512;

}  // namespace tepo
