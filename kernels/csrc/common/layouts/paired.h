// The layout of an expert tensor in which pairs of experts share one matrix of magnitudes.
#pragma once

#include "codes.h"

namespace {

// One side's weight in a word. From the top, a word holds two signs, two masks, and a BF16
// magnitude with kLeastExponent taken off its exponent.
ESPALIER_INLINE Floats paired_weight(Words word, int side) {
  const Words own = word << side;
  const Words half = (own & 0x8000u) | ((word & 0x0fffu) + (uint32_t{kLeastExponent} << 7));
  return from_bfloat16((own & 0x2000u) == 0u ? Words{} : half);
}

// One row of one expert of a paired tensor.
struct PairedRow {
  bool is_paired;
  int side;
  // The row's position among the pairs' rows, or among the singles'.
  int64_t own;
  // The row's position among the pairs' and the singles' rows together.
  int64_t stored;
};

// The place is clamped to the tensor, since places come from a file.
ESPALIER_INLINE PairedRow paired_row(const PairedTensor& tensor, int64_t expert, int64_t row) {
  const int64_t given = tensor.places[expert];
  const int64_t place = given < 0 ? 0 : smaller(given, tensor.experts - 1);
  const bool is_paired = place < 2 * tensor.pairs;
  const int64_t own = (is_paired ? place / 2 : place - 2 * tensor.pairs) * tensor.rows + row;
  return {is_paired, int(place % 2), own, is_paired ? own : own + tensor.pairs * tensor.rows};
}

// Packs a side's factors of -1, 0 or 1 into two bits for each state, as the factor plus one.
constexpr uint32_t pack_factors(const int (&factors)[1 << kStateBits]) {
  uint32_t packed = 0;
  for (int state = 0; state < 1 << kStateBits; ++state) packed |= (factors[state] + 1) << 2 * state;
  return packed;
}

constexpr uint32_t kFirstSide = pack_factors(kFirstSideFactors);
constexpr uint32_t kSecondSide = pack_factors(kSecondSideFactors);
// A single's state is its sign bit: 0 gives the factor 1, and 1 gives -1.
constexpr uint32_t kSingle = 0x2;

// Dequantizes one run of a row's weights. `column` is a multiple of the run's length.
ESPALIER_INLINE void decode_run(const PairedTensor& tensor, const PairedRow& row, int64_t column,
                                float* weights) {
  const uint32_t factors = !row.is_paired ? kSingle : row.side == 0 ? kFirstSide : kSecondSide;
  const int state_bits = row.is_paired ? kStateBits : 1, bits = int(tensor.bits);
  const uint8_t* all_states = row.is_paired ? tensor.states : tensor.signs;
  const uint32_t states = uint32_t(run_in(all_states, row.own, tensor.width, state_bits, column));
  const uint64_t codes = run_in(tensor.codes, row.stored, tensor.width, bits, column);
  const int64_t group = row.stored * tensor.groups + int(column) / int(tensor.group_length);
  const float scale = widen(tensor.scales[group], tensor.float_type);
  for (int at = 0; at < kCodesPerRun; ++at) {
    const uint32_t state = states >> (at * state_bits) & ((1u << state_bits) - 1);
    const int code = int(codes >> (at * bits)) & ((1 << bits) - 1);
    weights[at] = scale * float(code * (int(factors >> (2 * state) & 3) - 1));
  }
}

}  // namespace
