// RoPE: rotates each pair of features by its position's angle, in one pass.
#include "../common/attention.h"
#include "vector.h"

ESPALIER_KERNEL(Rope, args, threads) {
  const int64_t half = args.head_dim / 2;
  const int64_t tokens = args.samples * args.positions;
#pragma omp parallel for num_threads(threads) schedule(static) if (tokens > 1)
  for (int64_t token = 0; token < tokens; ++token) {
    const int64_t sample = token / args.positions, position = token % args.positions;
    const float* cosines = args.cosines + position * args.head_dim;
    const float* sines = args.sines + position * args.head_dim;
    for (int64_t head = 0; head < args.heads; ++head) {
      const float* input = row_of(args.inputs, sample, head, position);
      float* output = args.outputs + (token * args.heads + head) * args.head_dim;
      for_each_vector(0, half, [&](int64_t low, int64_t count) {
        const int64_t high = low + half;
        const auto read = [count](const float* source) { return load(source, count); };
        const Floats first = read(input + low), second = read(input + high);
        store(output + low, first * read(cosines + low) - second * read(sines + low), count);
        store(output + high, second * read(cosines + high) + first * read(sines + high), count);
      });
    }
  }
}
