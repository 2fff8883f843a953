// Rounds, clips and scales in one pass, and gives both gradients in another.
#include "vector.h"

ESPALIER_KERNEL(rounding)(const Rounding& args, int64_t threads) {
  const GridSteps grid = args.grid;
  float* const values = args.values;
#pragma omp parallel for num_threads(threads) schedule(static) firstprivate(grid)
  for (int64_t group = 0; group < grid.groups; ++group) {
    const float scale = grid.scale[group], zero = grid.zero[group];
    const int64_t start = group * grid.length;
    for_each_vector(start, start + grid.length, [&](int64_t at, int64_t count) {
      store(values + at, round_steps(load(grid.steps + at, count), zero, grid).level * scale,
            count);
    });
  }
}

ESPALIER_KERNEL(rounding_backward)(const RoundingBackward& args, int64_t threads) {
  const GridSteps grid = args.grid;
#pragma omp parallel for num_threads(threads) schedule(static) firstprivate(grid)
  for (int64_t group = 0; group < grid.groups; ++group) {
    const float scale = grid.scale[group], zero = grid.zero[group];
    const int64_t start = group * grid.length;
    Floats by_scale = {};
    for_each_vector(start, start + grid.length, [&](int64_t at, int64_t count) {
      const RoundedSteps rounded = round_steps(load(grid.steps + at, count), zero, grid);
      const Floats by_value = load(args.by_value + at, count);
      store(args.by_step + at, by_value * scale * rounded.inside, count);
      by_scale += by_value * rounded.level;
    });
    args.by_scale[group] = sum_of(by_scale);
  }
}
