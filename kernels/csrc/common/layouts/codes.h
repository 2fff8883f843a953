// Rows of codes, packed lowest bit first with no gap between codes. Every layout stores these.
#pragma once

#include "../element.h"

namespace {

template <int kBits>
struct Bits {
  static constexpr int kValue = kBits;
};

// Calls `body` with a bit width from `kBits` to 8 as a type, so that each is compiled apart.
template <int kBits = 2, typename Body>
void with_bits(int64_t bits, Body body) {
  if (bits == kBits) return body(Bits<kBits>{});
  if constexpr (kBits < 8) with_bits<kBits + 1>(bits, body);
}

// The zero point of a symmetric grid. At one bit it lies halfway between the two codes.
ESPALIER_INLINE float middle_code(int bits) { return bits == 1 ? 0.5f : float(1 << (bits - 1)); }

template <int kBits>
ESPALIER_INLINE uint32_t code_at(const uint8_t* codes, int64_t index) {
  if (kBits == 8) return codes[index];
  const int64_t byte = index * kBits >> 3;
  const int shift = index * kBits & 7;
  const uint32_t next = shift + kBits > 8 ? codes[byte + 1] : 0;
  return (codes[byte] | next << 8) >> shift & ((1u << kBits) - 1);
}

// One run of a row's codes. `column` is a multiple of the run's length.
ESPALIER_INLINE uint64_t run_in(const uint8_t* rows, int64_t row, int64_t width, int64_t bits,
                                int64_t column) {
  const uint8_t* source = rows + row * ((width * bits + 7) / 8) + column / kCodesPerRun * bits;
  const int64_t bytes = (smaller(kCodesPerRun, width - column) * bits + 7) / 8;
  uint64_t run = 0;
  for (int byte = 0; byte < bytes; ++byte) run |= uint64_t{source[byte]} << (8 * byte);
  return run;
}

}  // namespace
