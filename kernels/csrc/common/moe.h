// Which expert or matrix a token has chosen. The choices come from a router, and may name none.
#pragma once

#include "element.h"

namespace {

// A token's matrix in an expert tensor, or -1 if it chose none that exists.
template <typename Matvec>
ESPALIER_INLINE int64_t matrix_for(const Matvec& args, int64_t token) {
  const int64_t choice = args.choices ? args.choices[token] : 0;
  return choice >= 0 && choice < args.matrices ? choice : -1;
}

// A slot is one of a token's choices. It is skipped if it names no expert, or has no weight.
template <typename Moe>
ESPALIER_INLINE bool is_used(const Moe& args, int64_t slot) {
  return args.chosen[slot] >= 0 && args.chosen[slot] < args.experts && args.weights[slot] != 0;
}

}  // namespace
