// The layout of a low-rank adapter whose components are stored as codes or as signs.
#pragma once

#include "codes.h"

namespace {

// One group of one side of a component. Its values are `scale * (code - zero)`.
struct FactorGroup {
  const uint8_t* codes;
  int64_t length;
  int bits;
  float scale;
  float zero;

  // One run of the group's codes. `at` is a multiple of the run's length.
  ESPALIER_INLINE uint32_t run_at(int64_t at) const {
    const int64_t bytes = (smaller(kCodesPerRun, length - at) * bits + 7) / 8;
    uint32_t run = 0;
    for (int byte = 0; byte < bytes; ++byte) {
      run |= uint32_t{codes[at / kCodesPerRun * bits + byte]} << (8 * byte);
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
  const float scale = widen(args.scales[group], kFloat16);
  return {row + (is_up ? down_bytes : 0) + start / kCodesPerRun * bits,
          smaller(size, (is_up ? rows : width) - start), bits, is_high ? scale : 2 * scale,
          is_high ? float(args.zeros[group]) : middle_code(1)};
}

}  // namespace
