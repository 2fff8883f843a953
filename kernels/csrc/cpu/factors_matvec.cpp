// Multiplies FP32 vectors by low-rank factors that stay packed. A group is dequantized once, for
// all the tokens, and each token's sums run in one order however many there are.
#include "../common/layouts/factors.h"
#include "vector.h"

namespace {

// `values` has room for a whole last run.
void dequantize(const FactorGroup& group, float* values) {
  for (int64_t at = 0; at < group.length; at += kCodesPerRun) {
    const uint32_t run = group.run_at(at);
#pragma omp simd
    for (int place = 0; place < kCodesPerRun; ++place)
      values[at + place] = group.value_in(run, place);
  }
}

void reduce_to_component(const FactorsMatvec& args, int64_t component, float* values) {
  const Product& product = args.product;
  for (int64_t start = 0; start < product.width; start += args.group_length) {
    dequantize(factor_group(args, component, false, start), values + start);
  }
  for (int64_t token = 0; token < product.tokens; ++token) {
    const float* input = product.inputs + token * product.width;
    Floats sum = {};
    for_each_vector(0, product.width, [&](int64_t at, int64_t count) {
      sum += load(input + at, count) * load(values + at, count);
    });
    args.scratch[token * args.rank + component] = sum_of(sum);
  }
}

void expand_to_group(const FactorsMatvec& args, int64_t start, float* values) {
  const Product& product = args.product;
  for (int64_t component = 0; component < args.rank; ++component) {
    const FactorGroup group = factor_group(args, component, true, start);
    dequantize(group, values);
    for (int64_t token = 0; token < product.tokens; ++token) {
      float* outputs = product.outputs + token * product.rows + start;
      const float share = args.scratch[token * args.rank + component];
      for_each_vector(0, group.length, [&](int64_t at, int64_t count) {
        const Floats before = component == 0 ? Floats{} : load(outputs + at, count);
        store(outputs + at, before + share * load(values + at, count), count);
      });
    }
  }
}

}  // namespace

ESPALIER_KERNEL(FactorsMatvec, args, threads) {
#pragma omp parallel num_threads(threads)
  {
    Buffer<float> values(round_up(args.product.width, args.group_length));
#pragma omp for schedule(static)
    for (int64_t component = 0; component < args.rank; ++component) {
      reduce_to_component(args, component, values);
    }
#pragma omp for schedule(static)
    for (int64_t start = 0; start < args.product.rows; start += args.group_length) {
      expand_to_group(args, start, values);
    }
  }
}
