// RoPE with a thread for each pair of features.
#include "../common/attention.h"
#include "device.h"

namespace {

__global__ void rotate_pairs(Rope args) {
  const int64_t half = args.head_dim / 2;
  const int64_t row = thread_number() / half, low = thread_number() % half, high = low + half;
  const int64_t token = row / args.heads, position = token % args.positions;
  if (token >= args.samples * args.positions) return;

  const float* input = row_of(args.inputs, token / args.positions, row % args.heads, position);
  const float* cosines = args.cosines + position * args.head_dim;
  const float* sines = args.sines + position * args.head_dim;
  const float first = input[low], second = input[high];
  args.outputs[row * args.head_dim + low] = first * cosines[low] - second * sines[low];
  args.outputs[row * args.head_dim + high] = second * cosines[high] + first * sines[high];
}

}  // namespace

ESPALIER_KERNEL(Rope, args, stream) {
  const int64_t rows = args.samples * args.positions * args.heads;
  launch_threads(rotate_pairs, rows * (args.head_dim / 2), args, stream);
}
