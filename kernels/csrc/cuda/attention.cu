// Attention for a few queries, as in generation. Each has a block, whose warps share out the keys
// and keep a running softmax. Lanes hold features.
#include <cfloat>

#include "../common/attention.h"
#include "device.h"

namespace {

constexpr int kPerLane = kMaxHeadDim / kWarp;

__global__ void attend(Attention args) {
  __shared__ float by_warp[kWarpsPerBlock][kMaxHeadDim];
  const int64_t head = blockIdx.x % args.heads, token = blockIdx.x / args.heads;
  const int64_t sample = token / args.query_count, position = token % args.query_count;
  const int64_t key_head = head / (args.heads / args.key_heads);
  const int warp = threadIdx.x / kWarp;
  const auto feature = [&](const Heads& heads, int64_t row, int part) {
    const int at = part * kWarp + lane();
    return at < args.head_dim ? value_at(heads.values, row + at, heads.type) : 0.0f;
  };

  const int64_t query_row = row_start(args.queries, sample, head, position);
  float query[kPerLane], sums[kPerLane] = {};
#pragma unroll
  for (int part = 0; part < kPerLane; ++part) {
    query[part] = feature(args.queries, query_row, part) * float(args.scaling);
  }

  float peak = -FLT_MAX, total = 0;
  for (int64_t key = warp; key < keys_seen_by(args, position); key += kWarpsPerBlock) {
    const int64_t key_row = row_start(args.keys, sample, key_head, key);
    const int64_t value_row = row_start(args.values, sample, key_head, key);
    float score = 0;
#pragma unroll
    for (int part = 0; part < kPerLane; ++part)
      score += query[part] * feature(args.keys, key_row, part);
    score = over_warp(score);

    const float new_peak = maximum(score, peak);
    const float decay = exponential(peak - new_peak), term = exponential(score - new_peak);
    peak = new_peak;
    total = total * decay + term;
#pragma unroll
    for (int part = 0; part < kPerLane; ++part) {
      sums[part] = sums[part] * decay + term * feature(args.values, value_row, part);
    }
  }

  const float decay = exponential(peak - over_block(peak, Larger{}));
  const float factor = decay / over_block(lane() == 0 ? total * decay : 0);
#pragma unroll
  for (int part = 0; part < kPerLane; ++part) {
    by_warp[warp][part * kWarp + lane()] = sums[part] * factor;
  }
  __syncthreads();
  for (int at = threadIdx.x; at < args.head_dim; at += kBlock) {
    float sum = 0;
    for (int source = 0; source < kWarpsPerBlock; ++source) sum += by_warp[source][at];
    args.outputs[blockIdx.x * args.head_dim + at] = sum;
  }
}

}  // namespace

ESPALIER_KERNEL(Attention, args, stream) {
  launch_blocks(attend, args.samples * args.query_count * args.heads, args, stream);
}
