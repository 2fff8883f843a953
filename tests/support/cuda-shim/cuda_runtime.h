// Stands in for CUDA's own header, so that the kernels compile unchanged and run on the CPU.
#pragma once

#include <cstdint>
#include <cstring>
#include <functional>

#define __global__
#define __device__
#define __forceinline__ inline
// Blocks run one after another.
#define __shared__ static

struct dim3 {
  unsigned x;
  dim3(unsigned count = 1) : x(count) {}
};

struct alignas(16) float4 {
  float x, y, z, w;
};

struct alignas(16) uint4 {
  uint32_t x, y, z, w;
};

extern dim3 blockIdx, threadIdx;

using cudaStream_t = void*;
enum cudaError_t { cudaSuccess, cudaErrorInvalidConfiguration, cudaErrorStalled };

struct cudaLaunchConfig_t {
  dim3 gridDim, blockDim;
  cudaStream_t stream;
};

cudaError_t cudaGetLastError();
const char* cudaGetErrorString(cudaError_t error);
void __syncthreads();

namespace shim {
void run_grid(const cudaLaunchConfig_t& config, const std::function<void()>& body);
uint32_t exchange(uint32_t own, int source_lane);
}  // namespace shim

template <typename Args>
void cudaLaunchKernelEx(const cudaLaunchConfig_t* config, void (*kernel)(Args), const Args& args) {
  shim::run_grid(*config, [&] { kernel(args); });
}

template <typename Value>
Value __shfl_sync(unsigned, Value value, int source_lane) {
  static_assert(sizeof(Value) == sizeof(uint32_t));
  uint32_t bits;
  std::memcpy(&bits, &value, sizeof bits);
  bits = shim::exchange(bits, source_lane);
  std::memcpy(&value, &bits, sizeof bits);
  return value;
}

template <typename Value>
Value __shfl_xor_sync(unsigned mask, Value value, int gap) {
  return __shfl_sync(mask, value, (threadIdx.x % 32) ^ gap);
}
