// Loads, stores, sums and maths on the CPU's vectors.
#pragma once

#include <cstring>
#ifdef __AVX2__
#include <immintrin.h>
#endif

#include "../common/element.h"

namespace {

// Scratch memory, not initialised.
template <typename Value>
class Buffer {
 public:
  explicit Buffer(int64_t count) : values_(new Value[count]) {}
  Buffer(const Buffer&) = delete;
  ~Buffer() { delete[] values_; }
  operator Value*() const { return values_; }

 private:
  Value* values_;
};

inline int64_t round_up(int64_t count, int64_t unit) { return (count + unit - 1) / unit * unit; }

ESPALIER_INLINE Ints lane_numbers() {
  Ints numbers = {};
  for (int lane = 0; lane < kLanes; ++lane) numbers[lane] = lane;
  return numbers;
}

// Lane i of the result is lane `from[i]` of the two vectors laid end to end.
template <typename Vector>
ESPALIER_INLINE Vector shuffle(Vector first, Vector second, Ints from) {
#ifdef __clang__
  Vector result;
  for (int lane = 0; lane < kLanes; ++lane) {
    result[lane] = (from[lane] & kLanes ? second : first)[from[lane] % kLanes];
  }
  return result;
#else
  return __builtin_shuffle(first, second, from);
#endif
}

template <typename Vector>
ESPALIER_INLINE Vector shuffle(Vector vector, Ints from) {
#ifdef __clang__
  return __builtin_shufflevector(vector, from);
#else
  return __builtin_shuffle(vector, from);
#endif
}

// Whole vectors move as this struct, since GCC splits a memcpy of AVX2's width in two, through the
// stack.
template <typename Vector>
struct __attribute__((packed, may_alias)) Unaligned {
  Vector value;
};

// Reads `count` values, or a whole vector if there are more. The other lanes are `spare`'s.
template <typename Vector, typename Value>
ESPALIER_INLINE Vector read(const Value* source, int64_t count, Vector spare = Vector{}) {
  if (count * sizeof(Value) >= sizeof(Vector)) {
    return reinterpret_cast<const Unaligned<Vector>*>(source)->value;
  }
  Vector partial = spare;
  std::memcpy(&partial, source, count * sizeof(Value));
  return partial;
}

ESPALIER_INLINE Floats load(const float* source, int64_t count = kLanes, float filler = 0) {
  return read(source, count, splat(filler));
}

ESPALIER_INLINE void store(float* target, Floats vector, int64_t count = kLanes) {
  if (count >= kLanes) {
    reinterpret_cast<Unaligned<Floats>*>(target)->value = vector;
  } else {
    const Floats partial = vector;
    std::memcpy(target, &partial, count * sizeof(float));
  }
}

// Calls `body(offset, count)` along a row. `count` is a constant except at the ragged end.
template <typename Body>
ESPALIER_INLINE void for_each_vector(int64_t begin, int64_t end, Body body) {
  int64_t offset = begin;
  for (; offset + kLanes <= end; offset += kLanes) body(offset, kLanes);
  if (offset < end) body(offset, end - offset);
}

ESPALIER_INLINE Floats load_bytes(const uint8_t* source, int64_t count) {
  using Bytes = uint8_t __attribute__((vector_size(kLanes)));
  const Bytes bytes = read<Bytes>(source, count);
#if defined(__AVX512F__)
  return _mm512_cvtepi32_ps(_mm512_cvtepu8_epi32((__m128i)bytes));
#elif defined(__AVX2__)
  return _mm256_cvtepi32_ps(_mm256_cvtepu8_epi32(__m128i{(long long)bytes, 0}));
#else
  return __builtin_convertvector(__builtin_convertvector(bytes, Ints), Floats);
#endif
}

ESPALIER_INLINE Floats load_halves(const uint16_t* source, int64_t count, FloatType type) {
  using Halves = uint16_t __attribute__((vector_size(2 * kLanes)));
  const Halves halves = read<Halves>(source, count);
#if defined(__AVX512F__)
  if (type == kBfloat16) return from_bfloat16((Words)_mm512_cvtepu16_epi32((__m256i)halves));
  return _mm512_cvtph_ps((__m256i)halves);
#elif defined(__AVX2__)
  if (type == kBfloat16) return from_bfloat16((Words)_mm256_cvtepu16_epi32((__m128i)halves));
  return _mm256_cvtph_ps((__m128i)halves);
#else
  const Words words = __builtin_convertvector(halves, Words);
  return type == kBfloat16 ? from_bfloat16(words) : from_float16(words);
#endif
}

ESPALIER_INLINE float sum_of(Floats vector) {
#pragma GCC unroll 4
  for (int gap = kLanes / 2; gap > 0; gap /= 2) vector += shuffle(vector, lane_numbers() ^ gap);
  return vector[0];
}

inline float largest_of(Floats vector) {
  float largest = vector[0];
  for (int lane = 1; lane < kLanes; ++lane)
    largest = vector[lane] > largest ? vector[lane] : largest;
  return largest;
}

// e^x for x <= 88. Below -80 it is exactly zero, which keeps slow subnormal numbers out of sums.
ESPALIER_INLINE Floats exponential(Floats x) {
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
ESPALIER_INLINE Floats logarithm(Floats x) {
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
