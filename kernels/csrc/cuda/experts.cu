// Gated experts whose weights are in FP32 or in 16 bits.
#include "gated.h"

namespace {

ESPALIER_INLINE float partial_dot(const void* matrices, FloatType type, int64_t row,
                                  const float* inputs, int64_t length) {
  float sum = 0;
  for (int64_t at = lane(); at < length; at += kWarp) {
    sum += value_at(matrices, row * length + at, type) * inputs[at];
  }
  return sum;
}

__global__ void gate_slots(Experts args) {
  const int64_t width = args.width, inner = args.inner;
  gate_slot(args, width, inner, [&](int64_t expert, int64_t row, const float* inputs) {
    return partial_dot(args.gate_up, args.weight_type, expert * 2 * inner + row, inputs, width);
  });
}

__global__ void combine_slots(Experts args) {
  const int64_t width = args.width, inner = args.inner;
  combine_token(args, width, inner, [&](int64_t expert, int64_t row, const float* inputs) {
    return partial_dot(args.down, args.weight_type, expert * width + row, inputs, inner);
  });
}

}  // namespace

ESPALIER_KERNEL(Experts, args, stream) {
  launch_warps(gate_slots, args.tokens * args.top_k * args.inner, args, stream);
  launch_warps(combine_slots, args.tokens * args.width, args, stream);
}
