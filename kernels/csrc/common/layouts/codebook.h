// The layout of a vector-quantized matrix, whose columns are reordered in each strip of rows.
#pragma once

#include "../moe.h"
#include "codes.h"

namespace {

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
  return args.table[matrix * kScaleLevels + args.scales[stored_row * args.runs + run]];
}

// Where a column is stored. The place is clamped to the row, since places come from a file.
ESPALIER_INLINE int64_t place_of(const CodebookMatvec& args, int64_t matrix, int64_t strip,
                                 int64_t column) {
  const int64_t width = args.product.width;
  const int64_t place = args.places[(matrix * args.strips + strip) * width + column];
  return place < 0 ? 0 : place < width ? place : width - 1;
}

}  // namespace
