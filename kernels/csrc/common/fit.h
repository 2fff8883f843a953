// Fits `scale * level + offset` to one group of values, from a different start in each lane.
#pragma once

#include "element.h"

namespace {

struct Fit {
  Floats scale;
  Floats offset;
};

struct WeightedGroup {
  const float* values;
  const float* importance;
};

ESPALIER_INLINE WeightedGroup group_at(const FitGroups& args, int64_t group) {
  const int64_t matrix = group / args.groups_per_matrix;
  const int64_t inputs = matrix * args.groups_per_row + group % args.groups_per_row;
  return {args.values + group * args.length, args.importance + inputs * args.length};
}

ESPALIER_INLINE Floats nearest_level(const FitGroups& args, Floats scaled) {
  if (!args.levels) return round_even(clip(scaled, args.low, args.high));
  Floats level = splat(args.low);
  for (int64_t next = 1; next < args.level_count; ++next) {
    const float boundary = 0.5f * (args.levels[next - 1] + args.levels[next]);
    level = scaled > boundary ? splat(args.levels[next]) : level;
  }
  return level;
}

// Weighted least squares, with each value on its nearest level. h weighs, q is a level and x a
// value.
ESPALIER_INLINE Fit refitted(const FitGroups& args, WeightedGroup group, Fit old) {
  // Where the levels' variance is below this share of their mean square, they are all the same.
  constexpr float kLeastVariance = 1e-4f;
  const Floats inverse = 1.0f / old.scale;
  float sum_h = 0, sum_hx = 0;
  Floats sum_hq = {}, sum_hqq = {}, sum_hqx = {};
  for (int64_t index = 0; index < args.length; ++index) {
    const float h = group.importance[index], x = group.values[index];
    const Floats q = nearest_level(args, (x - old.offset) * inverse);
    const Floats hq = h * q;
    sum_h += h;
    sum_hx += h * x;
    sum_hq += hq;
    sum_hqq += hq * q;
    sum_hqx += hq * x;
  }

  Fit fit = {sum_hqx / sum_hqq, Floats{}};
  if (args.offsets) {
    const Floats determinant = sum_h * sum_hqq - sum_hq * sum_hq;
    const Floats scale = (sum_h * sum_hqx - sum_hq * sum_hx) / determinant;
    const Floats offset = (sum_hx - scale * sum_hq) / sum_h;
    fit = {offset < 0.0f ? scale : fit.scale, offset < 0.0f ? offset : Floats{}};
    fit.scale = determinant > kLeastVariance * sum_h * sum_hqq ? fit.scale : Floats{};
  }
  const auto is_usable = fit.scale * inverse > 0.0f;
  return {is_usable ? fit.scale : old.scale, is_usable ? fit.offset : old.offset};
}

// Takes `fit` through the rounds, and gives its weighted squared error.
ESPALIER_INLINE Floats improve(const FitGroups& args, WeightedGroup group, Fit& fit) {
  for (int64_t round = 0; round < args.rounds; ++round) fit = refitted(args, group, fit);
  const Floats inverse = 1.0f / fit.scale;
  Floats total = {};
  for (int64_t index = 0; index < args.length; ++index) {
    const Floats rest = group.values[index] - fit.offset;
    const Floats error = nearest_level(args, rest * inverse) * fit.scale - rest;
    total += group.importance[index] * error * error;
  }
  return total;
}

}  // namespace
