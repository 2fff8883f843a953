// Each weight is decoded in a register, as it is multiplied.
#include "../common/layouts/paired.h"
#include "gated.h"

namespace {

ESPALIER_INLINE float weight_at(const PairedTensor& tensor, const PairedRow& row, int64_t column) {
  const int64_t at = row.own * tensor.width + column;
  if (row.is_paired) return paired_weight(tensor.words[at], row.side);
  return value_at(tensor.singles, at, tensor.float_type);
}

ESPALIER_INLINE float partial_dot(const PairedTensor& tensor, int64_t expert, int64_t index,
                                  const float* inputs) {
  const PairedRow row = paired_row(tensor, expert, index);
  float sum = 0;
  if (tensor.bits == 0) {
    for (int64_t at = lane(); at < tensor.width; at += kWarp) {
      sum += weight_at(tensor, row, at) * inputs[at];
    }
    return sum;
  }
  for (int64_t column = kCodesPerRun * lane(); column < tensor.width;
       column += kCodesPerRun * kWarp) {
    float weights[kCodesPerRun];
    decode_run(tensor, row, column, weights);
#pragma unroll
    for (int at = 0; at < kCodesPerRun; ++at) {
      if (column + at < tensor.width) sum += weights[at] * inputs[column + at];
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

ESPALIER_KERNEL(PairedExperts, args, stream) {
  launch_warps(gate_paired, args.tokens * args.top_k * args.down.width, args, stream);
  launch_warps(combine_paired, args.tokens * args.down.rows, args, stream);
}
