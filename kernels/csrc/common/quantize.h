// The maths of quantizing one value, for the scale search and for fake quantization.
#pragma once

#include "element.h"

namespace {

// The error of quantizing `units` to a grid whose scale is `share` of one unit.
ESPALIER_INLINE Floats quantization_error(Floats units, Floats share, Floats inverse, float low,
                                          float high) {
  return magnitude(round_even(clip(units * inverse, low, high)) * share - units);
}

// Calls `body` with a function that raises to this power, by multiplying where it can.
template <typename Body>
ESPALIER_INLINE float with_power(float power, Body body) {
  if (power == 2) return body([](Floats x) { return x * x; });
  if (power == 3) return body([](Floats x) { return x * x * x; });
  if (power == 4) return body([](Floats x) { return (x * x) * (x * x); });
  if (power == 5) return body([](Floats x) { return (x * x) * (x * x) * x; });
  return body([power](Floats x) { return exponential(logarithm(x) * power); });
}

struct QuantizedValues {
  // The clipped code, less the zero point.
  Floats level;
  // 1 where the code needed no clipping, and 0 elsewhere.
  Floats inside;
};

ESPALIER_INLINE QuantizedValues quantize(Floats scaled, float zero, const ScaledGroups& grid) {
  const Floats rounded = round_even(scaled);
  const Floats code = clip(rounded, grid.low, grid.high);
  return {code - zero, code == rounded ? splat(1) : Floats{}};
}

}  // namespace
