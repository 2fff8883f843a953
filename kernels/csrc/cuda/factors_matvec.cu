// A warp for each token and component, and then a thread for each token and output.
#include "../common/layouts/factors.h"
#include "device.h"

namespace {

__global__ void reduce_to_components(FactorsMatvec args) {
  const Product& product = args.product;
  const int64_t token = warp_number() / args.rank, component = warp_number() % args.rank;
  if (token >= product.tokens) return;
  float sum = 0;
  for (int64_t column = kCodesPerRun * lane(); column < product.width;
       column += kCodesPerRun * kWarp) {
    const int64_t at = column % args.group_length;
    const FactorGroup group = factor_group(args, component, false, column - at);
    const uint32_t run = group.run_at(at);
    for (int place = 0; place < smaller(kCodesPerRun, group.length - at); ++place) {
      sum += product.inputs[token * product.width + column + place] * group.value_in(run, place);
    }
  }
  sum = over_warp(sum);
  if (lane() == 0) args.scratch[token * args.rank + component] = sum;
}

__global__ void expand_to_outputs(FactorsMatvec args) {
  const Product& product = args.product;
  const int64_t token = thread_number() / product.rows, row = thread_number() % product.rows;
  if (token >= product.tokens) return;
  const int64_t at = row % args.group_length;
  const int place = at % kCodesPerRun;
  float sum = 0;
  for (int64_t component = 0; component < args.rank; ++component) {
    const FactorGroup group = factor_group(args, component, true, row - at);
    const float value = group.value_in(group.run_at(at - place), place);
    sum += args.scratch[token * args.rank + component] * value;
  }
  product.outputs[token * product.rows + row] = sum;
}

}  // namespace

ESPALIER_KERNEL(FactorsMatvec, args, stream) {
  launch_warps(reduce_to_components, args.product.tokens * args.rank, args, stream);
  launch_threads(expand_to_outputs, args.product.tokens * args.product.rows, args, stream);
}
