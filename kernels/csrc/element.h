// The maths of one element, which the CPU and CUDA forms share. The including file says what
// Floats and Words are: vectors on the CPU, and single values in CUDA.
#pragma once

#include <cmath>
#include <cstring>

#include "arguments.h"

namespace {

constexpr float kInfinity = INFINITY;

// Each side has its own.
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

// A NaN stays one.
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

// The error of rounding `units` to a grid whose step is `share` of one unit.
ESPALIER_INLINE Floats rounding_error(Floats units, Floats share, Floats inverse, float low,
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

struct RoundedSteps {
  // The clipped code, less the zero point.
  Floats level;
  // 1 where the code needed no clipping, and 0 elsewhere.
  Floats inside;
};

ESPALIER_INLINE RoundedSteps round_steps(Floats steps, float zero, const GridSteps& grid) {
  const Floats rounded = round_even(steps);
  const Floats code = clip(rounded, grid.low, grid.high);
  return {code - zero, code == rounded ? splat(1) : Floats{}};
}

// One token's share of the KL, before p is normalised. The logarithms are less their peaks.
ESPALIER_INLINE Floats weighted_gap(Floats p_term, Floats p_log, Floats q_log) {
  return p_term > 0.0f ? p_term * (p_log - q_log) : Floats{};
}

struct DivergenceSums {
  float q_peak, p_peak;
  double q_total, p_total, gap, overlap;
  float same_top;
};

ESPALIER_INLINE void finish_row(const Divergence& args, int64_t row, const DivergenceSums& sums) {
  const double q_log_total = log(sums.q_total);
  const double p_log_total = log(sums.p_total);
  const int64_t target = args.targets[row];
  const bool has_target = target >= 0 && target < args.width;
  const int64_t at = row * args.width + target;

  DivergenceRow& result = args.table[row];
  // The minimum can drop a NaN, and a broken row must not pass for a good one.
  result.overlap = sums.overlap + 0 * (sums.q_total + sums.p_total);
  result.kl = sums.gap / sums.p_total + (q_log_total - p_log_total);
  result.nll = has_target ? q_log_total - (args.logits[at] - sums.q_peak) : NAN;
  result.reference_nll = has_target ? p_log_total - (args.reference[at] - sums.p_peak) : NAN;
  result.same_top = sums.same_top;
  result.q = {sums.q_peak, static_cast<float>(sums.q_total)};
  result.p = {sums.p_peak, static_cast<float>(sums.p_total)};
}

// The gradient of KL is q - p, and that of the log loss is q - onehot(target). This leaves out the
// one-hot part.
class DivergenceGradient {
 public:
  ESPALIER_INLINE DivergenceGradient(const DivergenceBackward& args, int64_t row)
      : q_peak_(args.forward.table[row].q.peak),
        p_peak_(args.forward.table[row].p.peak),
        q_factor_((args.by_kl[row] + args.by_nll[row]) / args.forward.table[row].q.total),
        p_factor_(args.by_kl[row] / args.forward.table[row].p.total) {}

  ESPALIER_INLINE Floats operator()(Floats logits, Floats reference) const {
    // Subnormal gradients would slow the matrix product that reads them.
    constexpr float kNegligible = 1e-30f;
    const Floats value =
        exponential(logits - q_peak_) * q_factor_ - exponential(reference - p_peak_) * p_factor_;
    return magnitude(value) < kNegligible ? Floats{} : value;
  }

 private:
  float q_peak_, p_peak_, q_factor_, p_factor_;
};

// A token's matrix in a stack, or -1 if it chose none that exists.
template <typename Matvec>
ESPALIER_INLINE int64_t matrix_for(const Matvec& args, int64_t token) {
  const int64_t choice = args.choices ? args.choices[token] : 0;
  return choice >= 0 && choice < args.matrices ? choice : -1;
}

// Negative if there is none.
ESPALIER_INLINE int64_t first_row_for(const PackedMatvec& args, int64_t token) {
  return matrix_for(args, token) * args.product.rows;
}

// The zero point of a symmetric grid. Signs lie either side of theirs.
ESPALIER_INLINE float middle_code(int bits) { return bits == 1 ? 0.5f : float(1 << (bits - 1)); }

// One group of one side of a component. Its values are `scale * (code - zero)`.
struct FactorGroup {
  const uint8_t* codes;
  int64_t length;
  int bits;
  float scale;
  float zero;

  // Eight codes, from a multiple of eight.
  ESPALIER_INLINE uint32_t run_at(int64_t at) const {
    const int64_t bytes = (smaller(8, length - at) * bits + 7) / 8;
    uint32_t run = 0;
    for (int byte = 0; byte < bytes; ++byte) {
      run |= uint32_t{codes[at / 8 * bits + byte]} << (8 * byte);
    }
    return run;
  }

  ESPALIER_INLINE float value_in(uint32_t run, int place) const {
    return scale * (float(run >> (place * bits) & ((1u << bits) - 1)) - zero);
  }
};

// `start` is the group's first place along the inputs or, with `is_up`, along the outputs.
ESPALIER_INLINE FactorGroup factor_group(const FactorsMatvec& args, int64_t component, bool is_up,
                                         int64_t start) {
  const int64_t width = args.product.width, rows = args.product.rows, size = args.group_length;
  const bool is_high = component < args.high;
  const int bits = is_high ? int(args.bits) : 1;
  const int64_t down_bytes = (width * bits + 7) / 8, row_bytes = down_bytes + (rows * bits + 7) / 8;
  const uint8_t* row = is_high ? args.codes + component * row_bytes
                               : args.signs + (component - args.high) * row_bytes;

  const int64_t down_groups = (width + size - 1) / size;
  const int64_t groups = down_groups + (rows + size - 1) / size;
  const int64_t group = component * groups + (is_up ? down_groups : 0) + start / size;
  const float scale = bits_as<float>(from_float16(Words{} + args.scales[group]));
  return {row + (is_up ? down_bytes : 0) + start / 8 * bits,
          smaller(size, (is_up ? rows : width) - start), bits, is_high ? scale : 2 * scale,
          is_high ? float(args.zeros[group]) : middle_code(1)};
}

template <int kBits>
ESPALIER_INLINE uint32_t code_at(const uint8_t* codes, int64_t index) {
  if (kBits == 8) return codes[index];
  const int64_t byte = index * kBits >> 3;
  const int shift = index * kBits & 7;
  const uint32_t next = shift + kBits > 8 ? codes[byte + 1] : 0;
  return (codes[byte] | next << 8) >> shift & ((1u << kBits) - 1);
}

ESPALIER_INLINE const uint8_t* codes_of(const CodebookMatvec& args, int64_t matrix, int64_t row) {
  const int64_t stored_row = matrix * args.strips * args.height + row;
  return args.codes + stored_row / args.vector_length * args.row_bytes;
}

ESPALIER_INLINE const float* codebook_of(const CodebookMatvec& args, int64_t matrix) {
  return args.codebook + (matrix % args.books * args.vector_length << args.code_bits);
}

ESPALIER_INLINE float scale_of(const CodebookMatvec& args, int64_t matrix, int64_t row,
                               int64_t run) {
  const int64_t stored_row = matrix * args.strips * args.height + row;
  return args.table[matrix * 256 + args.scales[stored_row * args.runs + run]];
}

// Held within the row, since places come from a file.
ESPALIER_INLINE int64_t place_of(const CodebookMatvec& args, int64_t matrix, int64_t strip,
                                 int64_t column) {
  const int64_t width = args.product.width;
  const int64_t place = args.places[(matrix * args.strips + strip) * width + column];
  return place < 0 ? 0 : place < width ? place : width - 1;
}

template <typename Mixture>
ESPALIER_INLINE bool is_used(const Mixture& args, int64_t slot) {
  return args.chosen[slot] >= 0 && args.chosen[slot] < args.experts && args.weights[slot] != 0;
}

// One side's weight in a word. From the top: two signs, two masks, and a BF16 magnitude whose
// exponent is less 112.
ESPALIER_INLINE Floats paired_weight(Words word, int side) {
  const Words own = word << side;
  const Words half = (own & 0x8000u) | ((word & 0x0fffu) + (112u << 7));
  return from_bfloat16((own & 0x2000u) == 0u ? Words{} : half);
}

// One row of one expert of a paired stack.
struct PairedRow {
  bool is_paired;
  int side;
  // Among the pairs' rows, or among the singles'.
  int64_t own;
  // Among both.
  int64_t stored;
};

// The place is held within the stack, since places come from a file.
ESPALIER_INLINE PairedRow paired_row(const PairedStack& stack, int64_t expert, int64_t row) {
  const int64_t given = stack.places[expert];
  const int64_t place = given < 0 ? 0 : smaller(given, stack.experts - 1);
  const bool is_paired = place < 2 * stack.pairs;
  const int64_t own = (is_paired ? place / 2 : place - 2 * stack.pairs) * stack.rows + row;
  return {is_paired, int(place % 2), own, is_paired ? own : own + stack.pairs * stack.rows};
}

// Eight codes of a row, from a multiple of eight.
ESPALIER_INLINE uint64_t run_in(const uint8_t* rows, int64_t row, int64_t width, int64_t bits,
                                int64_t column) {
  const uint8_t* source = rows + row * ((width * bits + 7) / 8) + column / 8 * bits;
  const int64_t bytes = (smaller(8, width - column) * bits + 7) / 8;
  uint64_t run = 0;
  for (int byte = 0; byte < bytes; ++byte) run |= uint64_t{source[byte]} << (8 * byte);
  return run;
}

ESPALIER_INLINE float from_half(uint16_t half, int64_t type) {
  const Words word = Words{} + half;
  return bits_as<float>(type == kBfloat16 ? from_bfloat16(word) : from_float16(word));
}

// Eight weights of a row of a coded stack, from a multiple of eight.
ESPALIER_INLINE void decode_run(const PairedStack& stack, const PairedRow& row, int64_t column,
                                float* weights) {
  // Two bits for each state: one more than the factor of -1, 0 or 1 that it gives.
  constexpr uint32_t kFirst = 0xa940, kSecond = 0x9224, kSingle = 0x2;
  const uint32_t factors = !row.is_paired ? kSingle : row.side == 0 ? kFirst : kSecond;
  const int state_bits = row.is_paired ? 3 : 1, bits = int(stack.bits);
  const uint8_t* all_states = row.is_paired ? stack.states : stack.signs;
  const uint32_t states = uint32_t(run_in(all_states, row.own, stack.width, state_bits, column));
  const uint64_t codes = run_in(stack.codes, row.stored, stack.width, bits, column);
  const int64_t group = row.stored * stack.groups + int(column) / int(stack.group_length);
  const float scale = from_half(stack.scales[group], stack.float_type);
  for (int at = 0; at < 8; ++at) {
    const uint32_t state = states >> (at * state_bits) & ((1u << state_bits) - 1);
    const int code = int(codes >> (at * bits)) & ((1 << bits) - 1);
    weights[at] = scale * float(code * (int(factors >> (2 * state) & 3) - 1));
  }
}

ESPALIER_INLINE const float* row_of(const Heads& heads, int64_t sample, int64_t head,
                                    int64_t position) {
  return heads.values + sample * heads.sample_stride + head * heads.head_stride +
         position * heads.position_stride;
}

// The queries are the last of the keys' positions, and each sees those up to its own.
ESPALIER_INLINE int64_t keys_seen_by(const Attention& args, int64_t query) {
  return args.key_count - args.query_count + query + 1;
}

}  // namespace
