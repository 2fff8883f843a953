// Gated experts for a few tokens, as in generation: a warp for each output, and no sorting by
// expert, so the host never needs to know what the router chose.
// `dot(expert, row, inputs)` gives this lane's share of one row's product.
#pragma once

#include "../common/moe.h"
#include "device.h"

namespace {

template <typename Moe, typename Dot>
ESPALIER_INLINE void gate_slot(const Moe& args, int64_t width, int64_t inner, Dot dot) {
  const int64_t slot = warp_number() / inner, channel = warp_number() % inner;
  if (slot >= args.tokens * args.top_k || !is_used(args, slot)) return;
  const float* hidden = args.hidden + slot / args.top_k * width;
  const float gate = over_warp(dot(args.chosen[slot], channel, hidden));
  const float up = over_warp(dot(args.chosen[slot], inner + channel, hidden));
  if (lane() == 0) args.scratch[slot * inner + channel] = silu(gate) * up;
}

template <typename Moe, typename Dot>
ESPALIER_INLINE void combine_token(const Moe& args, int64_t width, int64_t inner, Dot dot) {
  const int64_t token = warp_number() / width, feature = warp_number() % width;
  if (token >= args.tokens) return;
  float sum = 0;
  for (int64_t slot = token * args.top_k; slot < (token + 1) * args.top_k; ++slot) {
    if (!is_used(args, slot)) continue;
    sum += args.weights[slot] * dot(args.chosen[slot], feature, args.scratch + slot * inner);
  }
  sum = over_warp(sum);
  if (lane() == 0) args.outputs[token * width + feature] = sum;
}

}  // namespace
