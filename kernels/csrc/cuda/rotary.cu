// A thread for each pair of features.
#include "device.h"

namespace {

__global__ void turn_pairs(Rotary args) {
  const int64_t half = args.depth / 2;
  const int64_t row = thread_number() / half, low = thread_number() % half, high = low + half;
  const int64_t token = row / args.heads, position = token % args.positions;
  if (token >= args.samples * args.positions) return;

  const float* input = row_of(args.inputs, token / args.positions, row % args.heads, position);
  const float* cosines = args.cosines + position * args.depth;
  const float* sines = args.sines + position * args.depth;
  const float first = input[low], second = input[high];
  args.outputs[row * args.depth + low] = first * cosines[low] - second * sines[low];
  args.outputs[row * args.depth + high] = second * cosines[high] + first * sines[high];
}

}  // namespace

ESPALIER_KERNEL(rotary)(const Rotary& args, cudaStream_t stream) {
  const int64_t rows = args.samples * args.positions * args.heads;
  launch_threads(turn_pairs, rows * (args.depth / 2), args, stream);
}
