// Searches each group's rounding step. Lanes hold different steps, so a group may have any length
// and nothing is summed across lanes. native/best_scale.py has the definition.
#include "vector.h"

namespace {

struct Grid {
  float scale;
  float low;
  float high;
};

template <typename Power>
float search(const float* values, int64_t length, Grid grid, int64_t tries, float* units,
             Power raise) {
  for (int64_t index = 0; index < length; ++index) units[index] = values[index] / grid.scale;

  float least_error = kInfinity;
  float best_share = 1;
  for (int64_t first = 1; first <= tries; first += kLanes) {
    Floats shares;
    for (int lane = 0; lane < kLanes; ++lane) shares[lane] = float(first + lane) / tries;
    const Floats inverses = 1.0f / shares;

    Floats errors = {};
    for (int64_t index = 0; index < length; ++index) {
      const Floats clipped =
          minimum(maximum(inverses * units[index], splat(grid.low)), splat(grid.high));
      errors += raise(magnitude(round_even(clipped) * shares - units[index]));
    }

    for (int lane = 0; lane < smaller(kLanes, tries - first + 1); ++lane) {
      if (errors[lane] < least_error) {
        least_error = errors[lane];
        best_share = shares[lane];
      }
    }
  }
  return grid.scale * best_share;
}

float search_with_power(const float* values, int64_t length, Grid grid, int64_t tries, float* units,
                        float power) {
  const auto with = [&](auto raise) { return search(values, length, grid, tries, units, raise); };
  if (power == 2) return with([](Floats x) { return x * x; });
  if (power == 3) return with([](Floats x) { return x * x * x; });
  if (power == 4) return with([](Floats x) { return (x * x) * (x * x); });
  if (power == 5) return with([](Floats x) { return (x * x) * (x * x) * x; });
  return with([power](Floats x) { return exponential(logarithm(x) * power); });
}

}  // namespace

ESPALIER_KERNEL(best_scale)(const float* values, const float* scale, const float* low,
                            const float* high, float* best, int64_t groups, int64_t length,
                            int64_t tries, float power, int64_t threads) {
#pragma omp parallel num_threads(threads)
  {
    float* units = new float[length];
#pragma omp for schedule(static)
    for (int64_t group = 0; group < groups; ++group) {
      const Grid grid = {scale[group], low[group], high[group]};
      best[group] = search_with_power(values + group * length, length, grid, tries, units, power);
    }
    delete[] units;
  }
}
