// What each kernel takes, on the CPU and in CUDA alike. The kernel's file in native/ has its
// definition, and fills these fields in order, so every one is eight bytes wide.
#pragma once

#include <cstdint>

// Softmax(x) = e^(x - peak) / total.
struct Normaliser {
  float peak;
  float total;
};

struct DivergenceRow {
  float overlap;
  float kl;
  float nll;
  float reference_nll;
  float same_top;
  Normaliser q;
  Normaliser p;
};

struct Divergence {
  const float* logits;
  const float* reference;
  const int64_t* targets;
  DivergenceRow* table;
  int64_t rows;
  int64_t width;
};

struct DivergenceBackward {
  Divergence forward;
  const float* by_kl;
  const float* by_nll;
  float* gradient;
};

struct BestScale {
  const float* values;
  const float* scale;
  const float* low;
  const float* high;
  float* best;
  int64_t groups;
  int64_t length;
  int64_t tries;
  double power;
};

struct GridSteps {
  const float* steps;
  const float* scale;
  const float* zero;
  int64_t groups;
  int64_t length;
  double low;
  double high;
};

struct Rounding {
  GridSteps grid;
  float* values;
};

struct RoundingBackward {
  GridSteps grid;
  const float* by_value;
  float* by_step;
  float* by_scale;
};

// `inputs` are tokens x width, and `outputs` tokens x rows.
struct Product {
  const float* inputs;
  float* outputs;
  int64_t tokens;
  int64_t rows;
  int64_t width;
};

struct HalfMatvec {
  Product product;
  const uint16_t* weights;
  int64_t is_bfloat;
};

struct PackedMatvec {
  Product product;
  const uint8_t* codes;
  const uint16_t* scales;
  int64_t is_bfloat;
  // Null if the grid is symmetric.
  const uint8_t* zeros;
  // For each token, its matrix in a stack. Null if there is one matrix.
  const int64_t* choices;
  int64_t matrices;
  int64_t bits;
  int64_t row_bytes;
  int64_t groups;
  int64_t group_length;
};

// The stack's matrices have `strips` x `height` stored rows, of which `product.rows` are real.
struct CodebookMatvec {
  Product product;
  const uint8_t* codes;
  const float* codebook;
  const uint8_t* scales;
  const float* table;
  const int32_t* places;
  // For each token, its matrix. Null if there is one.
  const int64_t* choices;
  int64_t matrices;
  int64_t books;
  int64_t code_bits;
  int64_t vector_length;
  int64_t row_bytes;
  int64_t strips;
  int64_t height;
  int64_t runs;
  int64_t run_length;
};

// Each component is a stored row: its `product.width` values that the inputs meet, and from the
// next whole byte its `product.rows` values for the outputs. The first `high` are in `codes`.
struct FactorsMatvec {
  Product product;
  const uint8_t* codes;
  const uint8_t* zeros;
  const uint8_t* signs;
  const uint16_t* scales;
  // Room for tokens x rank.
  float* scratch;
  int64_t rank;
  int64_t high;
  int64_t bits;
  int64_t group_length;
};

// A slot is one of a token's `top_k` choices.
struct Experts {
  const float* hidden;
  const int64_t* chosen;
  const float* weights;
  const float* gate_up;
  const float* down;
  // Room for slots x the larger of `width` and `inner`.
  float* scratch;
  float* outputs;
  int64_t tokens;
  int64_t top_k;
  int64_t experts;
  int64_t width;
  int64_t inner;
};

enum FloatType : int64_t { kFloat32, kFloat16, kBfloat16 };

// Experts' rows x width matrices, some of which are stored two to a matrix.
struct PairedStack {
  // For each expert: twice its pair and its side or, from 2 x `pairs` on, a single's place.
  const int32_t* places;
  // If `bits` is 0.
  const uint16_t* words;
  const void* singles;
  // Otherwise: magnitudes, of the pairs and then the singles; the pairs' states; the singles'
  // signs.
  const uint8_t* codes;
  const uint16_t* scales;
  const uint8_t* states;
  const uint8_t* signs;
  // Of the singles, or of the scales.
  int64_t float_type;
  int64_t bits;
  int64_t groups;
  int64_t group_length;
  int64_t experts;
  int64_t pairs;
  int64_t rows;
  int64_t width;
};

struct PairedExperts {
  const float* hidden;
  const int64_t* chosen;
  const float* weights;
  PairedStack gate_up;
  PairedStack down;
  // Room for slots x both of `down`'s sides.
  float* scratch;
  float* outputs;
  int64_t tokens;
  int64_t top_k;
  int64_t experts;
};

struct Routing {
  const float* logits;
  float* weights;
  int64_t* chosen;
  int64_t tokens;
  int64_t experts;
  int64_t top_k;
};

struct RmsNorm {
  const float* inputs;
  const float* weight;
  float* outputs;
  int64_t rows;
  int64_t width;
  double epsilon;
};

// Samples x heads x positions x depth, with only the last axis sure to be contiguous.
struct Heads {
  const float* values;
  int64_t sample_stride;
  int64_t head_stride;
  int64_t position_stride;
};

// `outputs` are samples x positions x heads x depth, here and in Attention.
struct Rotary {
  Heads inputs;
  const float* cosines;
  const float* sines;
  float* outputs;
  int64_t samples;
  int64_t heads;
  int64_t positions;
  int64_t depth;
};

struct Attention {
  Heads queries;
  Heads keys;
  Heads values;
  float* outputs;
  int64_t samples;
  int64_t heads;
  int64_t key_heads;
  int64_t query_count;
  int64_t key_count;
  int64_t depth;
  double scaling;
};

template <int kBits>
struct Bits {
  static constexpr int kValue = kBits;
};

// Calls `body` with a width from `kBits` to 8 as a type, so that each has code of its own.
template <int kBits = 2, typename Body>
void with_bits(int64_t bits, Body body) {
  if (bits == kBits) return body(Bits<kBits>{});
  if constexpr (kBits < 8) with_bits<kBits + 1>(bits, body);
}
