// Lanes hold different starts, so a group may have any length and nothing is summed across lanes.
#include "../common/fit.h"
#include "vector.h"

ESPALIER_KERNEL(FitGroups, args, threads) {
#pragma omp parallel for schedule(static) num_threads(threads)
  for (int64_t group = 0; group < args.groups; ++group) {
    const WeightedGroup weighted = group_at(args, group);
    float least_error = kInfinity;
    for_each_vector(0, args.starts, [&](int64_t first, int64_t count) {
      const int64_t at = group * args.starts + first;
      Fit fit = {load(args.scales + at, count, 1),
                 args.offsets ? load(args.offsets + at, count) : Floats{}};
      const Floats errors = improve(args, weighted, fit);
      for (int lane = 0; lane < count; ++lane) {
        if (first + lane > 0 && !(errors[lane] < least_error)) continue;
        least_error = errors[lane];
        args.best[2 * group] = fit.scale[lane];
        args.best[2 * group + 1] = fit.offset[lane];
      }
    });
  }
}
