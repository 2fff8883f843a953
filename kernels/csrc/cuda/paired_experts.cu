// Each weight is decoded in a register, as it is multiplied.
#include "gated.h"

namespace {

ESPALIER_INLINE float weight_at(const PairedStack& stack, const PairedRow& row, int64_t column) {
  const int64_t at = row.own * stack.width + column;
  if (row.is_paired) return paired_weight(stack.words[at], row.side);
  if (stack.float_type == kFloat32) return static_cast<const float*>(stack.singles)[at];
  return from_half(static_cast<const uint16_t*>(stack.singles)[at], stack.float_type);
}

ESPALIER_INLINE float partial_dot(const PairedStack& stack, int64_t expert, int64_t index,
                                  const float* inputs) {
  const PairedRow row = paired_row(stack, expert, index);
  float sum = 0;
  if (stack.bits == 0) {
    for (int64_t at = lane(); at < stack.width; at += kWarp) {
      sum += weight_at(stack, row, at) * inputs[at];
    }
    return sum;
  }
  for (int64_t column = 8 * lane(); column < stack.width; column += 8 * kWarp) {
    float weights[8];
    decode_run(stack, row, column, weights);
#pragma unroll
    for (int at = 0; at < 8; ++at) {
      if (column + at < stack.width) sum += weights[at] * inputs[column + at];
    }
  }
  return sum;
}

__global__ void gate_paired(PairedExperts args) {
  gate_slot(args, args.down.rows, args.down.width,
            [&](int64_t expert, int64_t row, const float* inputs) {
              return partial_dot(args.gate_up, expert, row, inputs);
            });
}

__global__ void combine_paired(PairedExperts args) {
  combine_token(args, args.down.rows, args.down.width,
                [&](int64_t expert, int64_t row, const float* inputs) {
                  return partial_dot(args.down, expert, row, inputs);
                });
}

}  // namespace

ESPALIER_KERNEL(paired_experts)(const PairedExperts& args, cudaStream_t stream) {
  launch_warps(gate_paired, args.tokens * args.top_k * args.down.width, args, stream);
  launch_warps(combine_paired, args.tokens * args.down.rows, args, stream);
}
