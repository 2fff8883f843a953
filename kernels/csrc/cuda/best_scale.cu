// A warp for each group, with a different scale in each lane. The lanes load the group together,
// and pass its values between them.
#include "../common/quantize.h"
#include "device.h"

namespace {

template <typename Power>
ESPALIER_INLINE float best_share(const BestScale& args, int64_t group, Power raise) {
  const float* values = args.values + group * args.length;
  const float scale = args.scale[group], low = args.low[group], high = args.high[group];
  Ranked best = {-kInfinity, int(args.tries)};
  for (int first = 1; first <= args.tries; first += kWarp) {
    const int attempt = first + lane();
    const float share = float(attempt) / args.tries, inverse = 1 / share;
    float error = 0;
    for (int64_t start = 0; start < args.length; start += kWarp) {
      const int count = smaller(kWarp, args.length - start);
      const float own = lane() < count ? values[start + lane()] / scale : 0;
      for (int source = 0; source < count; ++source) {
        const float units = __shfl_sync(kAllLanes, own, source);
        error += raise(quantization_error(units, share, inverse, low, high));
      }
    }
    if (attempt <= args.tries && -error > best.value) best = {-error, attempt};
  }
  return float(best_in_warp(best).index) / args.tries;
}

__global__ void search_groups(BestScale args) {
  const int64_t group = warp_number();
  if (group >= args.groups) return;
  const auto search = [&](auto raise) { return best_share(args, group, raise); };
  const float share = with_power(args.power, search);
  if (lane() == 0) args.best[group] = args.scale[group] * share;
}

}  // namespace

ESPALIER_KERNEL(BestScale, args, stream) { launch_warps(search_groups, args.groups, args, stream); }
