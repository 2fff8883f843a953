// The maths of one element, which the CPU and CUDA forms share. Floats and Words are vectors on the
// CPU, and single values in CUDA.
#pragma once

#include <cmath>
#include <cstring>

#include "../generated/arguments.h"
#include "../generated/constants.h"
#ifdef ESPALIER_FORM
#include "../cpu/types.h"
#else
#include "../cuda/types.h"
#endif

namespace {

constexpr float kInfinity = INFINITY;

// The CPU and CUDA each define these two functions.
ESPALIER_INLINE Floats exponential(Floats x);
ESPALIER_INLINE Floats logarithm(Floats x);

template <typename To, typename From>
ESPALIER_INLINE To bits_as(From from) {
  To to;
  memcpy(&to, &from, sizeof to);
  return to;
}

ESPALIER_INLINE int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }
ESPALIER_INLINE Floats splat(float value) { return value - Floats{}; }
ESPALIER_INLINE Floats minimum(Floats a, Floats b) { return a < b ? a : b; }
ESPALIER_INLINE Floats maximum(Floats a, Floats b) { return a > b ? a : b; }

ESPALIER_INLINE Floats magnitude(Floats x) {
  return bits_as<Floats>(bits_as<Words>(x) & 0x7fffffffu);
}

// A NaN stays a NaN.
ESPALIER_INLINE Floats clip(Floats x, float low, float high) {
  return minimum(splat(high), maximum(splat(low), x));
}

// Rounds half to even, for |x| < 2^22: beside 1.5 * 2^23 a float has no bits for a fraction.
// Larger values stay large.
ESPALIER_INLINE Floats round_even(Floats x) {
  constexpr float kShift = 12582912.0f;
  return (x + kShift) - kShift;
}

ESPALIER_INLINE Floats silu(Floats x) {
  const Floats falling = exponential(-magnitude(x));
  return (x < 0.0f ? x * falling : x) / (1.0f + falling);
}

ESPALIER_INLINE float inverse_rms(const RmsNorm& args, float squares) {
  return 1 / sqrtf(squares / args.width + float(args.epsilon));
}

// The value of FP16 bits. No subnormal FP32 number is used, since those are slow.
ESPALIER_INLINE Floats from_float16(Words half) {
  constexpr uint32_t kBiasGap = (127u - 15u) << 23;
  constexpr float kLeastNormal = 6.103515625e-05f;
  const Words exponent = half & 0x7c00u;
  const Words normal = ((half & 0x7fffu) << 13) + kBiasGap;
  const Floats subnormal = bits_as<Floats>(normal + (1u << 23)) - kLeastNormal;
  const Words finite = exponent == 0u ? bits_as<Words>(subnormal) : normal;
  const Words size = exponent == 0x7c00u ? normal + kBiasGap : finite;
  return bits_as<Floats>(size | ((half & 0x8000u) << 16));
}

ESPALIER_INLINE Floats from_bfloat16(Words half) { return bits_as<Floats>(half << 16); }

// The value of one FP16 or BF16 number.
ESPALIER_INLINE float widen(uint16_t half, FloatType type) {
  const Words word = Words{} + half;
  return bits_as<float>(type == kBfloat16 ? from_bfloat16(word) : from_float16(word));
}

// Reads one value of an array of FP32, FP16 or BF16.
ESPALIER_INLINE float value_at(const void* values, int64_t at, FloatType type) {
  if (type == kFloat32) return static_cast<const float*>(values)[at];
  return widen(static_cast<const uint16_t*>(values)[at], type);
}

}  // namespace
