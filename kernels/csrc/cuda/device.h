// Warps, their reductions, and launches. Every kernel is queued on the stream that it is given, and
// none allocates, waits or uses atomics, so results do not vary between runs.
#pragma once

#include "../common/element.h"

namespace {

constexpr int kWarp = 32;
constexpr int kBlock = 256;
constexpr int kWarpsPerBlock = kBlock / kWarp;
constexpr unsigned kAllLanes = 0xffffffffu;

ESPALIER_INLINE float exponential(float x) { return expf(x); }
ESPALIER_INLINE float logarithm(float x) { return logf(x); }

ESPALIER_INLINE int lane() { return threadIdx.x % kWarp; }
ESPALIER_INLINE int64_t thread_number() { return int64_t{blockIdx.x} * kBlock + threadIdx.x; }
ESPALIER_INLINE int64_t warp_number() { return thread_number() / kWarp; }

template <typename Value>
ESPALIER_INLINE bool is_aligned_for(const void* address) {
  return reinterpret_cast<uintptr_t>(address) % sizeof(Value) == 0;
}

struct Add {
  ESPALIER_INLINE float operator()(float a, float b) const { return a + b; }
};

struct Larger {
  ESPALIER_INLINE float operator()(float a, float b) const { return maximum(a, b); }
};

// Every lane gets the result.
template <typename Combine = Add>
ESPALIER_INLINE float over_warp(float value, Combine combine = {}) {
  for (int gap = kWarp / 2; gap > 0; gap /= 2) {
    value = combine(value, __shfl_xor_sync(kAllLanes, value, gap));
  }
  return value;
}

// Every thread gets the result.
template <typename Combine = Add>
ESPALIER_INLINE float over_block(float value, Combine combine = {}) {
  __shared__ float by_warp[kWarpsPerBlock];
  value = over_warp(value, combine);
  // The last reduction may still be reading.
  __syncthreads();
  if (lane() == 0) by_warp[threadIdx.x / kWarp] = value;
  __syncthreads();
  value = by_warp[0];
  for (int warp = 1; warp < kWarpsPerBlock; ++warp) value = combine(value, by_warp[warp]);
  return value;
}

struct Ranked {
  float value;
  int index;

  ESPALIER_INLINE bool is_ahead_of(Ranked other) const {
    return value > other.value || (value == other.value && index < other.index);
  }
};

// The largest value in the warp. Of equal values, the one with the lowest index wins.
ESPALIER_INLINE Ranked best_in_warp(Ranked own) {
  for (int gap = kWarp / 2; gap > 0; gap /= 2) {
    const Ranked other = {__shfl_xor_sync(kAllLanes, own.value, gap),
                          __shfl_xor_sync(kAllLanes, own.index, gap)};
    if (other.is_ahead_of(own)) own = other;
  }
  return own;
}

template <typename Args>
void launch_threads(void (*kernel)(Args), int64_t threads, const Args& args, cudaStream_t stream) {
  if (threads == 0) return;
  cudaLaunchConfig_t config = {};
  config.gridDim = dim3((threads + kBlock - 1) / kBlock);
  config.blockDim = dim3(kBlock);
  config.stream = stream;
  // A failure is read afterwards, through espalier_cuda_error.
  cudaLaunchKernelEx(&config, kernel, args);
}

template <typename Args>
void launch_warps(void (*kernel)(Args), int64_t warps, const Args& args, cudaStream_t stream) {
  launch_threads(kernel, warps * kWarp, args, stream);
}

template <typename Args>
void launch_blocks(void (*kernel)(Args), int64_t blocks, const Args& args, cudaStream_t stream) {
  launch_threads(kernel, blocks * kBlock, args, stream);
}

}  // namespace
