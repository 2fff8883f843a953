// A vector of floats as wide as the instruction set that the including file is compiled for.
// Each kernel is compiled once per set, with ESPALIER_FORM naming it.
#pragma once

#include <cstdint>
#include <cstring>

#define ESPALIER_JOIN(kernel, form) espalier_##kernel##_##form
#define ESPALIER_EXPAND(kernel, form) ESPALIER_JOIN(kernel, form)
#define ESPALIER_KERNEL(kernel) extern "C" void ESPALIER_EXPAND(kernel, ESPALIER_FORM)

// Unnamed, and with no templates from the standard library: the linker keeps one copy of a shared
// inline function, and could pick the one whose instructions this processor lacks.
namespace {

#if defined(__AVX512F__)
constexpr int kLanes = 16;
#elif defined(__AVX2__)
constexpr int kLanes = 8;
#else
constexpr int kLanes = 4;
#endif

constexpr float kInfinity = __builtin_inff();

using Floats = float __attribute__((vector_size(4 * kLanes)));
using Ints = int32_t __attribute__((vector_size(4 * kLanes)));

inline int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }

inline Floats splat(float value) { return value - Floats{}; }

// Reads `count` values. The other lanes hold `filler`.
inline Floats load(const float* source, int64_t count = kLanes, float filler = 0) {
  Floats vector = splat(filler);
  if (count >= kLanes) {
    std::memcpy(&vector, source, sizeof vector);
  } else {
    std::memcpy(&vector, source, count * sizeof(float));
  }
  return vector;
}

inline void store(float* target, Floats vector, int64_t count = kLanes) {
  if (count >= kLanes) {
    std::memcpy(target, &vector, sizeof vector);
  } else {
    std::memcpy(target, &vector, count * sizeof(float));
  }
}

// Calls `body(offset, count)` along a row. `count` is a constant except at the ragged end.
template <typename Body>
inline __attribute__((always_inline)) void for_each_vector(int64_t begin, int64_t end, Body body) {
  int64_t offset = begin;
  for (; offset + kLanes <= end; offset += kLanes) body(offset, kLanes);
  if (offset < end) body(offset, end - offset);
}

inline Floats minimum(Floats a, Floats b) { return a < b ? a : b; }
inline Floats maximum(Floats a, Floats b) { return a > b ? a : b; }
inline Floats magnitude(Floats x) { return (Floats)((Ints)x & 0x7fffffff); }

inline double sum_of(Floats vector) {
  double sum = 0;
  for (int lane = 0; lane < kLanes; ++lane) sum += vector[lane];
  return sum;
}

inline float largest_of(Floats vector) {
  float largest = vector[0];
  for (int lane = 1; lane < kLanes; ++lane)
    largest = vector[lane] > largest ? vector[lane] : largest;
  return largest;
}

// Rounds half to even, for |x| < 2^22: beside 1.5 * 2^23 a float has no bits for a fraction.
inline Floats round_even(Floats x) {
  constexpr float kShift = 12582912.0f;
  return (x + kShift) - kShift;
}

// e^x for x <= 88. Below -80 it is exactly zero, which keeps slow subnormal numbers out of sums.
inline Floats exponential(Floats x) {
  constexpr float kLowest = -80.0f;
  constexpr float kLog2E = 1.44269504f;
  // ln 2 in two parts, the first short enough that its products are exact.
  constexpr float kLn2High = 0.693359375f;
  constexpr float kLn2Low = -2.12194440e-4f;

  const Floats bounded = maximum(splat(kLowest), x);
  const Floats twos = round_even(bounded * kLog2E);
  const Floats rest = bounded - twos * kLn2High - twos * kLn2Low;
  Floats series = rest * (1.0f / 720) + 1.0f / 120;
  series = series * rest + 1.0f / 24;
  series = series * rest + 1.0f / 6;
  series = series * rest + 0.5f;
  series = series * rest + 1.0f;
  series = series * rest + 1.0f;
  const Floats power_of_two = (Floats)((__builtin_convertvector(twos, Ints) + 127) << 23);
  return x < kLowest ? Floats{} : series * power_of_two;
}

// ln x for x >= 0. Zero gives about -88.
inline Floats logarithm(Floats x) {
  constexpr int32_t kBitsOfRootHalf = 0x3f3504f3;
  constexpr float kLn2 = 0.693147181f;

  // x = mantissa * 2^twos with the mantissa near 1, where ln m = 2 atanh((m - 1) / (m + 1)).
  const Ints twos = ((Ints)x - kBitsOfRootHalf) >> 23;
  const Floats mantissa = (Floats)((Ints)x - twos * (1 << 23));
  const Floats ratio = (mantissa - 1.0f) / (mantissa + 1.0f);
  const Floats square = ratio * ratio;
  Floats series = square * (2.0f / 7) + 2.0f / 5;
  series = series * square + 2.0f / 3;
  series = series * square + 2.0f;
  return series * ratio + __builtin_convertvector(twos, Floats) * kLn2;
}

}  // namespace
