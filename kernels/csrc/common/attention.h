// Where the vectors of attention heads lie, and which keys a query sees.
#pragma once

#include "element.h"

namespace {

ESPALIER_INLINE int64_t row_start(const Heads& heads, int64_t sample, int64_t head,
                                  int64_t position) {
  return sample * heads.sample_stride + head * heads.head_stride + position * heads.position_stride;
}

// The heads must be in FP32.
ESPALIER_INLINE const float* row_of(const Heads& heads, int64_t sample, int64_t head,
                                    int64_t position) {
  return static_cast<const float*>(heads.values) + row_start(heads, sample, head, position);
}

// The queries are the last of the keys' positions, and each sees those up to its own.
ESPALIER_INLINE int64_t keys_seen_by(const Attention& args, int64_t query) {
  return args.key_count - args.query_count + query + 1;
}

}  // namespace
