// For a few tokens, as in generation: a warp for each output, and no sorting by expert, so the host
// never needs to know what the router chose.
#include "device.h"

namespace {

// This lane's share of a dot product.
ESPALIER_INLINE float partial_dot(const float* a, const float* b, int64_t length) {
  float sum = 0;
  for (int64_t at = lane(); at < length; at += kWarp) sum += a[at] * b[at];
  return sum;
}

__global__ void gate_slots(Experts args) {
  const int64_t slot = warp_number() / args.inner, channel = warp_number() % args.inner;
  if (slot >= args.tokens * args.top_k || !is_expert(args, args.chosen[slot])) return;
  const float* hidden = args.hidden + slot / args.top_k * args.width;
  const float* gate_row =
      args.gate_up + (args.chosen[slot] * 2 * args.inner + channel) * args.width;
  const float gate = over_warp(partial_dot(gate_row, hidden, args.width));
  const float up = over_warp(partial_dot(gate_row + args.inner * args.width, hidden, args.width));
  if (lane() == 0) args.scratch[slot * args.inner + channel] = silu(gate) * up;
}

__global__ void combine_slots(Experts args) {
  const int64_t token = warp_number() / args.width, feature = warp_number() % args.width;
  if (token >= args.tokens) return;
  float sum = 0;
  for (int64_t slot = token * args.top_k; slot < (token + 1) * args.top_k; ++slot) {
    if (!is_expert(args, args.chosen[slot])) continue;
    const float* row = args.down + (args.chosen[slot] * args.width + feature) * args.inner;
    sum += args.weights[slot] * partial_dot(row, args.scratch + slot * args.inner, args.inner);
  }
  sum = over_warp(sum);
  if (lane() == 0) args.outputs[token * args.width + feature] = sum;
}

}  // namespace

ESPALIER_KERNEL(experts)(const Experts& args, cudaStream_t stream) {
  launch_warps(gate_slots, args.tokens * args.top_k * args.inner, args, stream);
  launch_warps(combine_slots, args.tokens * args.width, args, stream);
}
