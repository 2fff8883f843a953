// Fake quantization with a warp for each group, which sums the gradient of the group's scale.
#include "../common/quantize.h"
#include "device.h"

namespace {

__global__ void quantize_groups(FakeQuantize args) {
  const ScaledGroups& grid = args.grid;
  const int64_t group = warp_number();
  if (group >= grid.groups) return;
  const float scale = grid.scale[group], zero = grid.zero[group];
  for (int64_t at = group * grid.length + lane(); at < (group + 1) * grid.length; at += kWarp) {
    args.values[at] = quantize(grid.scaled[at], zero, grid).level * scale;
  }
}

__global__ void differentiate_groups(FakeQuantizeBackward args) {
  const ScaledGroups& grid = args.grid;
  const int64_t group = warp_number();
  if (group >= grid.groups) return;
  const float scale = grid.scale[group], zero = grid.zero[group];
  float grad_scale = 0;
  for (int64_t at = group * grid.length + lane(); at < (group + 1) * grid.length; at += kWarp) {
    const QuantizedValues quantized = quantize(grid.scaled[at], zero, grid);
    const float grad_value = args.grad_values[at];
    args.grad_scaled[at] = grad_value * scale * quantized.inside;
    grad_scale += grad_value * quantized.level;
  }
  grad_scale = over_warp(grad_scale);
  if (lane() == 0) args.grad_scale[group] = grad_scale;
}

}  // namespace

ESPALIER_KERNEL(FakeQuantize, args, stream) {
  launch_warps(quantize_groups, args.grid.groups, args, stream);
}

ESPALIER_KERNEL(FakeQuantizeBackward, args, stream) {
  launch_warps(differentiate_groups, args.grid.groups, args, stream);
}
