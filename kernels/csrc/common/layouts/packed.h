// The layout of an integer-quantized matrix or expert tensor: rows of codes, in groups with scales.
#pragma once

#include "../moe.h"
#include "codes.h"

namespace {

// The first row of a token's matrix, or a negative number if the token chose none.
ESPALIER_INLINE int64_t first_row_for(const PackedMatvec& args, int64_t token) {
  return matrix_for(args, token) * args.product.rows;
}

}  // namespace
