// Each weight is looked up at its column's place. A warp's rows mostly share their code.
#include "../common/layouts/codebook.h"
#include "matvec.h"

namespace {

template <int kBits>
__global__ void multiply_coded(CodebookMatvec args) {
  const int64_t matrix = matrix_for(args, own_token(args.product));
  multiply_rows(args.product, [&](int64_t row, int column, const Run& inputs) {
    if (matrix < 0) return 0.0f;
    const uint8_t* codes = codes_of(args, matrix, row);
    const float* values = codebook_of(args, matrix) + row % args.vector_length;

    float sum = 0;
#pragma unroll
    for (int at = 0; at < kRun; ++at) {
      if (column + at >= args.product.width) break;
      const int64_t place = place_of(args, matrix, row / args.height, column + at);
      const float value = values[code_at<kBits>(codes, place) * args.vector_length];
      sum += inputs.values[at] * value * scale_of(args, matrix, row, place / args.run_length);
    }
    return sum;
  });
}

}  // namespace

ESPALIER_KERNEL(CodebookMatvec, args, stream) {
  with_bits(args.code_bits, [&](auto bits) {
    launch_warps(multiply_coded<decltype(bits)::kValue>, warps_for(args.product), args, stream);
  });
}
