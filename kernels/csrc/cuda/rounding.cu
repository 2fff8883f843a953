// A warp for each group, which the gradient of its scale is summed over.
#include "device.h"

namespace {

__global__ void round_groups(Rounding args) {
  const GridSteps& grid = args.grid;
  const int64_t group = warp_number();
  if (group >= grid.groups) return;
  const float scale = grid.scale[group], zero = grid.zero[group];
  for (int64_t at = group * grid.length + lane(); at < (group + 1) * grid.length; at += kWarp) {
    args.values[at] = round_steps(grid.steps[at], zero, grid).level * scale;
  }
}

__global__ void differentiate_groups(RoundingBackward args) {
  const GridSteps& grid = args.grid;
  const int64_t group = warp_number();
  if (group >= grid.groups) return;
  const float scale = grid.scale[group], zero = grid.zero[group];
  float by_scale = 0;
  for (int64_t at = group * grid.length + lane(); at < (group + 1) * grid.length; at += kWarp) {
    const RoundedSteps rounded = round_steps(grid.steps[at], zero, grid);
    const float by_value = args.by_value[at];
    args.by_step[at] = by_value * scale * rounded.inside;
    by_scale += by_value * rounded.level;
  }
  by_scale = over_warp(by_scale);
  if (lane() == 0) args.by_scale[group] = by_scale;
}

}  // namespace

ESPALIER_KERNEL(rounding)(const Rounding& args, cudaStream_t stream) {
  launch_warps(round_groups, args.grid.groups, args, stream);
}

ESPALIER_KERNEL(rounding_backward)(const RoundingBackward& args, cudaStream_t stream) {
  launch_warps(differentiate_groups, args.grid.groups, args, stream);
}
