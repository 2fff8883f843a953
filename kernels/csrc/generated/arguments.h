// Generated from kernels/arguments.yaml by `npm run generate`. Do not edit.
#pragma once

#include <cstddef>
#include <cstdint>

enum FloatType : int64_t { kFloat32, kFloat16, kBfloat16 };

struct DivergenceRow {
  float overlap;
  float kl;
  float nll;
  float reference_nll;
  float same_top;
  float q_peak;
  float q_total;
  float p_peak;
  float p_total;
};
static_assert(sizeof(DivergenceRow) == 36);
static_assert(offsetof(DivergenceRow, overlap) == 0);
static_assert(offsetof(DivergenceRow, kl) == 4);
static_assert(offsetof(DivergenceRow, nll) == 8);
static_assert(offsetof(DivergenceRow, reference_nll) == 12);
static_assert(offsetof(DivergenceRow, same_top) == 16);
static_assert(offsetof(DivergenceRow, q_peak) == 20);
static_assert(offsetof(DivergenceRow, q_total) == 24);
static_assert(offsetof(DivergenceRow, p_peak) == 28);
static_assert(offsetof(DivergenceRow, p_total) == 32);

struct Divergence {
  const float* logits;
  const float* reference;
  const int64_t* targets;
  DivergenceRow* results;
  int64_t rows;
  int64_t width;
};
static_assert(sizeof(Divergence) == 48);
static_assert(offsetof(Divergence, logits) == 0);
static_assert(offsetof(Divergence, reference) == 8);
static_assert(offsetof(Divergence, targets) == 16);
static_assert(offsetof(Divergence, results) == 24);
static_assert(offsetof(Divergence, rows) == 32);
static_assert(offsetof(Divergence, width) == 40);

struct DivergenceBackward {
  Divergence forward;
  const float* grad_kl;
  const float* grad_nll;
  float* grad_logits;
};
static_assert(sizeof(DivergenceBackward) == 72);
static_assert(offsetof(DivergenceBackward, forward) == 0);
static_assert(offsetof(DivergenceBackward, grad_kl) == 48);
static_assert(offsetof(DivergenceBackward, grad_nll) == 56);
static_assert(offsetof(DivergenceBackward, grad_logits) == 64);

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
static_assert(sizeof(BestScale) == 72);
static_assert(offsetof(BestScale, values) == 0);
static_assert(offsetof(BestScale, scale) == 8);
static_assert(offsetof(BestScale, low) == 16);
static_assert(offsetof(BestScale, high) == 24);
static_assert(offsetof(BestScale, best) == 32);
static_assert(offsetof(BestScale, groups) == 40);
static_assert(offsetof(BestScale, length) == 48);
static_assert(offsetof(BestScale, tries) == 56);
static_assert(offsetof(BestScale, power) == 64);

struct FitGroups {
  const float* values;
  const float* importance;
  const float* scales;
  const float* offsets;
  const float* levels;
  float* best;
  int64_t groups;
  int64_t groups_per_row;
  int64_t groups_per_matrix;
  int64_t length;
  int64_t starts;
  int64_t level_count;
  float low;
  float high;
  int64_t rounds;
};
static_assert(sizeof(FitGroups) == 112);
static_assert(offsetof(FitGroups, values) == 0);
static_assert(offsetof(FitGroups, importance) == 8);
static_assert(offsetof(FitGroups, scales) == 16);
static_assert(offsetof(FitGroups, offsets) == 24);
static_assert(offsetof(FitGroups, levels) == 32);
static_assert(offsetof(FitGroups, best) == 40);
static_assert(offsetof(FitGroups, groups) == 48);
static_assert(offsetof(FitGroups, groups_per_row) == 56);
static_assert(offsetof(FitGroups, groups_per_matrix) == 64);
static_assert(offsetof(FitGroups, length) == 72);
static_assert(offsetof(FitGroups, starts) == 80);
static_assert(offsetof(FitGroups, level_count) == 88);
static_assert(offsetof(FitGroups, low) == 96);
static_assert(offsetof(FitGroups, high) == 100);
static_assert(offsetof(FitGroups, rounds) == 104);

struct ScaledGroups {
  const float* scaled;
  const float* scale;
  const float* zero;
  int64_t groups;
  int64_t length;
  double low;
  double high;
};
static_assert(sizeof(ScaledGroups) == 56);
static_assert(offsetof(ScaledGroups, scaled) == 0);
static_assert(offsetof(ScaledGroups, scale) == 8);
static_assert(offsetof(ScaledGroups, zero) == 16);
static_assert(offsetof(ScaledGroups, groups) == 24);
static_assert(offsetof(ScaledGroups, length) == 32);
static_assert(offsetof(ScaledGroups, low) == 40);
static_assert(offsetof(ScaledGroups, high) == 48);

struct FakeQuantize {
  ScaledGroups grid;
  float* values;
};
static_assert(sizeof(FakeQuantize) == 64);
static_assert(offsetof(FakeQuantize, grid) == 0);
static_assert(offsetof(FakeQuantize, values) == 56);

struct FakeQuantizeBackward {
  ScaledGroups grid;
  const float* grad_values;
  float* grad_scaled;
  float* grad_scale;
};
static_assert(sizeof(FakeQuantizeBackward) == 80);
static_assert(offsetof(FakeQuantizeBackward, grid) == 0);
static_assert(offsetof(FakeQuantizeBackward, grad_values) == 56);
static_assert(offsetof(FakeQuantizeBackward, grad_scaled) == 64);
static_assert(offsetof(FakeQuantizeBackward, grad_scale) == 72);

struct Product {
  const float* inputs;
  float* outputs;
  int64_t tokens;
  int64_t rows;
  int64_t width;
};
static_assert(sizeof(Product) == 40);
static_assert(offsetof(Product, inputs) == 0);
static_assert(offsetof(Product, outputs) == 8);
static_assert(offsetof(Product, tokens) == 16);
static_assert(offsetof(Product, rows) == 24);
static_assert(offsetof(Product, width) == 32);

struct HalfMatvec {
  Product product;
  const uint16_t* weights;
  FloatType weight_type;
};
static_assert(sizeof(HalfMatvec) == 56);
static_assert(offsetof(HalfMatvec, product) == 0);
static_assert(offsetof(HalfMatvec, weights) == 40);
static_assert(offsetof(HalfMatvec, weight_type) == 48);

struct PackedMatvec {
  Product product;
  const uint8_t* codes;
  const uint16_t* scales;
  FloatType scale_type;
  const uint8_t* zeros;
  const int64_t* choices;
  int64_t matrices;
  int64_t bits;
  int64_t row_bytes;
  int64_t groups;
  int64_t group_length;
};
static_assert(sizeof(PackedMatvec) == 120);
static_assert(offsetof(PackedMatvec, product) == 0);
static_assert(offsetof(PackedMatvec, codes) == 40);
static_assert(offsetof(PackedMatvec, scales) == 48);
static_assert(offsetof(PackedMatvec, scale_type) == 56);
static_assert(offsetof(PackedMatvec, zeros) == 64);
static_assert(offsetof(PackedMatvec, choices) == 72);
static_assert(offsetof(PackedMatvec, matrices) == 80);
static_assert(offsetof(PackedMatvec, bits) == 88);
static_assert(offsetof(PackedMatvec, row_bytes) == 96);
static_assert(offsetof(PackedMatvec, groups) == 104);
static_assert(offsetof(PackedMatvec, group_length) == 112);

struct CodebookMatvec {
  Product product;
  const uint8_t* codes;
  const float* codebook;
  const uint8_t* scales;
  const float* table;
  const int32_t* places;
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
static_assert(sizeof(CodebookMatvec) == 160);
static_assert(offsetof(CodebookMatvec, product) == 0);
static_assert(offsetof(CodebookMatvec, codes) == 40);
static_assert(offsetof(CodebookMatvec, codebook) == 48);
static_assert(offsetof(CodebookMatvec, scales) == 56);
static_assert(offsetof(CodebookMatvec, table) == 64);
static_assert(offsetof(CodebookMatvec, places) == 72);
static_assert(offsetof(CodebookMatvec, choices) == 80);
static_assert(offsetof(CodebookMatvec, matrices) == 88);
static_assert(offsetof(CodebookMatvec, books) == 96);
static_assert(offsetof(CodebookMatvec, code_bits) == 104);
static_assert(offsetof(CodebookMatvec, vector_length) == 112);
static_assert(offsetof(CodebookMatvec, row_bytes) == 120);
static_assert(offsetof(CodebookMatvec, strips) == 128);
static_assert(offsetof(CodebookMatvec, height) == 136);
static_assert(offsetof(CodebookMatvec, runs) == 144);
static_assert(offsetof(CodebookMatvec, run_length) == 152);

struct FactorsMatvec {
  Product product;
  const uint8_t* codes;
  const uint8_t* zeros;
  const uint8_t* signs;
  const uint16_t* scales;
  float* scratch;
  int64_t rank;
  int64_t high;
  int64_t bits;
  int64_t group_length;
};
static_assert(sizeof(FactorsMatvec) == 112);
static_assert(offsetof(FactorsMatvec, product) == 0);
static_assert(offsetof(FactorsMatvec, codes) == 40);
static_assert(offsetof(FactorsMatvec, zeros) == 48);
static_assert(offsetof(FactorsMatvec, signs) == 56);
static_assert(offsetof(FactorsMatvec, scales) == 64);
static_assert(offsetof(FactorsMatvec, scratch) == 72);
static_assert(offsetof(FactorsMatvec, rank) == 80);
static_assert(offsetof(FactorsMatvec, high) == 88);
static_assert(offsetof(FactorsMatvec, bits) == 96);
static_assert(offsetof(FactorsMatvec, group_length) == 104);

struct Experts {
  const float* hidden;
  const int64_t* chosen;
  const float* weights;
  const void* gate_up;
  const void* down;
  FloatType weight_type;
  float* scratch;
  float* outputs;
  int64_t tokens;
  int64_t top_k;
  int64_t experts;
  int64_t width;
  int64_t inner;
};
static_assert(sizeof(Experts) == 104);
static_assert(offsetof(Experts, hidden) == 0);
static_assert(offsetof(Experts, chosen) == 8);
static_assert(offsetof(Experts, weights) == 16);
static_assert(offsetof(Experts, gate_up) == 24);
static_assert(offsetof(Experts, down) == 32);
static_assert(offsetof(Experts, weight_type) == 40);
static_assert(offsetof(Experts, scratch) == 48);
static_assert(offsetof(Experts, outputs) == 56);
static_assert(offsetof(Experts, tokens) == 64);
static_assert(offsetof(Experts, top_k) == 72);
static_assert(offsetof(Experts, experts) == 80);
static_assert(offsetof(Experts, width) == 88);
static_assert(offsetof(Experts, inner) == 96);

struct PairedTensor {
  const int32_t* places;
  const uint16_t* words;
  const void* singles;
  const uint8_t* codes;
  const uint16_t* scales;
  const uint8_t* states;
  const uint8_t* signs;
  FloatType float_type;
  int64_t bits;
  int64_t groups;
  int64_t group_length;
  int64_t experts;
  int64_t pairs;
  int64_t rows;
  int64_t width;
};
static_assert(sizeof(PairedTensor) == 120);
static_assert(offsetof(PairedTensor, places) == 0);
static_assert(offsetof(PairedTensor, words) == 8);
static_assert(offsetof(PairedTensor, singles) == 16);
static_assert(offsetof(PairedTensor, codes) == 24);
static_assert(offsetof(PairedTensor, scales) == 32);
static_assert(offsetof(PairedTensor, states) == 40);
static_assert(offsetof(PairedTensor, signs) == 48);
static_assert(offsetof(PairedTensor, float_type) == 56);
static_assert(offsetof(PairedTensor, bits) == 64);
static_assert(offsetof(PairedTensor, groups) == 72);
static_assert(offsetof(PairedTensor, group_length) == 80);
static_assert(offsetof(PairedTensor, experts) == 88);
static_assert(offsetof(PairedTensor, pairs) == 96);
static_assert(offsetof(PairedTensor, rows) == 104);
static_assert(offsetof(PairedTensor, width) == 112);

struct PairedExperts {
  const float* hidden;
  const int64_t* chosen;
  const float* weights;
  PairedTensor gate_up;
  PairedTensor down;
  float* scratch;
  float* outputs;
  int64_t tokens;
  int64_t top_k;
  int64_t experts;
};
static_assert(sizeof(PairedExperts) == 304);
static_assert(offsetof(PairedExperts, hidden) == 0);
static_assert(offsetof(PairedExperts, chosen) == 8);
static_assert(offsetof(PairedExperts, weights) == 16);
static_assert(offsetof(PairedExperts, gate_up) == 24);
static_assert(offsetof(PairedExperts, down) == 144);
static_assert(offsetof(PairedExperts, scratch) == 264);
static_assert(offsetof(PairedExperts, outputs) == 272);
static_assert(offsetof(PairedExperts, tokens) == 280);
static_assert(offsetof(PairedExperts, top_k) == 288);
static_assert(offsetof(PairedExperts, experts) == 296);

struct Routing {
  const float* logits;
  float* weights;
  int64_t* chosen;
  int64_t tokens;
  int64_t experts;
  int64_t top_k;
};
static_assert(sizeof(Routing) == 48);
static_assert(offsetof(Routing, logits) == 0);
static_assert(offsetof(Routing, weights) == 8);
static_assert(offsetof(Routing, chosen) == 16);
static_assert(offsetof(Routing, tokens) == 24);
static_assert(offsetof(Routing, experts) == 32);
static_assert(offsetof(Routing, top_k) == 40);

struct RmsNorm {
  const float* inputs;
  const float* weight;
  float* outputs;
  int64_t rows;
  int64_t width;
  double epsilon;
};
static_assert(sizeof(RmsNorm) == 48);
static_assert(offsetof(RmsNorm, inputs) == 0);
static_assert(offsetof(RmsNorm, weight) == 8);
static_assert(offsetof(RmsNorm, outputs) == 16);
static_assert(offsetof(RmsNorm, rows) == 24);
static_assert(offsetof(RmsNorm, width) == 32);
static_assert(offsetof(RmsNorm, epsilon) == 40);

struct Heads {
  const void* values;
  FloatType type;
  int64_t sample_stride;
  int64_t head_stride;
  int64_t position_stride;
};
static_assert(sizeof(Heads) == 40);
static_assert(offsetof(Heads, values) == 0);
static_assert(offsetof(Heads, type) == 8);
static_assert(offsetof(Heads, sample_stride) == 16);
static_assert(offsetof(Heads, head_stride) == 24);
static_assert(offsetof(Heads, position_stride) == 32);

struct Rope {
  Heads inputs;
  const float* cosines;
  const float* sines;
  float* outputs;
  int64_t samples;
  int64_t heads;
  int64_t positions;
  int64_t head_dim;
};
static_assert(sizeof(Rope) == 96);
static_assert(offsetof(Rope, inputs) == 0);
static_assert(offsetof(Rope, cosines) == 40);
static_assert(offsetof(Rope, sines) == 48);
static_assert(offsetof(Rope, outputs) == 56);
static_assert(offsetof(Rope, samples) == 64);
static_assert(offsetof(Rope, heads) == 72);
static_assert(offsetof(Rope, positions) == 80);
static_assert(offsetof(Rope, head_dim) == 88);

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
  int64_t head_dim;
  double scaling;
};
static_assert(sizeof(Attention) == 184);
static_assert(offsetof(Attention, queries) == 0);
static_assert(offsetof(Attention, keys) == 40);
static_assert(offsetof(Attention, values) == 80);
static_assert(offsetof(Attention, outputs) == 120);
static_assert(offsetof(Attention, samples) == 128);
static_assert(offsetof(Attention, heads) == 136);
static_assert(offsetof(Attention, key_heads) == 144);
static_assert(offsetof(Attention, query_count) == 152);
static_assert(offsetof(Attention, key_count) == 160);
static_assert(offsetof(Attention, head_dim) == 168);
static_assert(offsetof(Attention, scaling) == 176);
