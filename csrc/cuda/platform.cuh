// All that the kernels take from CUDA. The tests put a header of their own in its place, to run them on a CPU.
#pragma once

#include <cuda_bf16.h>
#include <cuda_fp16.h>
#include <cuda_runtime.h>

#include "../tepo.h"

namespace tepo {

struct Launch {
  cudaStream_t stream;
  int32_t device;
};

using Bf16 = __nv_bfloat16;
using Fp16 = __half;

__device__ __forceinline__ float half_to_float(uint16_t bits) { return __half2float(__ushort_as_half(bits)); }

// Rounds two values into one word, with one instruction.
__device__ __forceinline__ uint32_t pack(Bf16, float low, float high) {
  const __nv_bfloat162 pair = __floats2bfloat162_rn(low, high);
  return reinterpret_cast<const uint32_t&>(pair);
}
__device__ __forceinline__ uint32_t pack(Fp16, float low, float high) {
  const __half2 pair = __floats2half2_rn(low, high);
  return reinterpret_cast<const uint32_t&>(pair);
}

// Launches on the caller's device and stream, and leaves the current device as it was.
template <class... Args>
const char* launch(void (*kernel)(Args...), unsigned blocks, unsigned threads, const Launch& where, Args... args) {
  int previous = where.device;
  cudaError_t error = cudaGetDevice(&previous);
  if (error == cudaSuccess && previous != where.device) error = cudaSetDevice(where.device);
  if (error == cudaSuccess) {
    void* pointers[] = {&args...};
    error = cudaLaunchKernel(kernel, blocks, threads, pointers, 0, where.stream);
    if (previous != where.device) cudaSetDevice(previous);
  }
  return error == cudaSuccess ? nullptr : cudaGetErrorString(error);
}

}  // namespace tepo
