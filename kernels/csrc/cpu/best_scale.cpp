// Searches each group's quantization scale. Lanes hold different scales, so a group may have any
// length and nothing is summed across lanes.
#include "../common/quantize.h"
#include "vector.h"

namespace {

template <typename Power>
float best_share(const BestScale& args, int64_t group, const float* units, Power raise) {
  const float low = args.low[group], high = args.high[group];
  float least_error = kInfinity;
  float best = 1;
  for (int64_t first = 1; first <= args.tries; first += kLanes) {
    Floats shares;
    for (int lane = 0; lane < kLanes; ++lane) shares[lane] = float(first + lane) / args.tries;
    const Floats inverses = 1.0f / shares;

    Floats errors = {};
    for (int64_t index = 0; index < args.length; ++index) {
      errors += raise(quantization_error(splat(units[index]), shares, inverses, low, high));
    }

    for (int lane = 0; lane < smaller(kLanes, args.tries - first + 1); ++lane) {
      if (errors[lane] < least_error) {
        least_error = errors[lane];
        best = shares[lane];
      }
    }
  }
  return best;
}

}  // namespace

ESPALIER_KERNEL(BestScale, args, threads) {
#pragma omp parallel num_threads(threads)
  {
    Buffer<float> units(args.length);
#pragma omp for schedule(static)
    for (int64_t group = 0; group < args.groups; ++group) {
      const float* values = args.values + group * args.length;
      const float scale = args.scale[group];
      for (int64_t index = 0; index < args.length; ++index) units[index] = values[index] / scale;
      const auto search = [&](auto raise) { return best_share(args, group, units, raise); };
      args.best[group] = scale * with_power(args.power, search);
    }
  }
}
