// Fake quantization. One pass rounds, clips and scales, and another gives both gradients.
#include "../common/quantize.h"
#include "vector.h"

ESPALIER_KERNEL(FakeQuantize, args, threads) {
  const ScaledGroups grid = args.grid;
  float* const values = args.values;
#pragma omp parallel for num_threads(threads) schedule(static) firstprivate(grid)
  for (int64_t group = 0; group < grid.groups; ++group) {
    const float scale = grid.scale[group], zero = grid.zero[group];
    const int64_t start = group * grid.length;
    for_each_vector(start, start + grid.length, [&](int64_t at, int64_t count) {
      store(values + at, quantize(load(grid.scaled + at, count), zero, grid).level * scale, count);
    });
  }
}

ESPALIER_KERNEL(FakeQuantizeBackward, args, threads) {
  const ScaledGroups grid = args.grid;
#pragma omp parallel for num_threads(threads) schedule(static) firstprivate(grid)
  for (int64_t group = 0; group < grid.groups; ++group) {
    const float scale = grid.scale[group], zero = grid.zero[group];
    const int64_t start = group * grid.length;
    Floats grad_scale = {};
    for_each_vector(start, start + grid.length, [&](int64_t at, int64_t count) {
      const QuantizedValues quantized = quantize(load(grid.scaled + at, count), zero, grid);
      const Floats grad_value = load(args.grad_values + at, count);
      store(args.grad_scaled + at, grad_value * scale * quantized.inside, count);
      grad_scale += grad_value * quantized.level;
    });
    args.grad_scale[group] = sum_of(grad_scale);
  }
}
