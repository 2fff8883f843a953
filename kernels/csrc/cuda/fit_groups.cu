// A warp for each group, with a different start in each lane.
#include "../common/fit.h"
#include "device.h"

namespace {

__global__ void fit_each_group(FitGroups args) {
  const int64_t group = warp_number();
  if (group >= args.groups) return;
  Ranked own = {-kInfinity, int(args.starts) + lane()};
  Fit best = {};
  for (int start = lane(); start < args.starts; start += kWarp) {
    const int64_t at = group * args.starts + start;
    Fit fit = {args.scales[at], args.offsets ? args.offsets[at] : 0};
    const float error = improve(args, group_at(args, group), fit);
    if (start >= kWarp && !(-error > own.value)) continue;
    own = {-error, start};
    best = fit;
  }
  if (best_in_warp(own).index != own.index) return;
  args.best[2 * group] = best.scale;
  args.best[2 * group + 1] = best.offset;
}

}  // namespace

ESPALIER_KERNEL(FitGroups, args, stream) {
  launch_warps(fit_each_group, args.groups, args, stream);
}
