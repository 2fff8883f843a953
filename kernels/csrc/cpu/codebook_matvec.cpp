// Multiplies FP32 vectors by a matrix whose codes each name a few rows of one column.
//
// A strip's inputs are put in its order once. Then a code costs one load of its centre, and one
// multiply-add for all its rows.
#include "../common/layouts/codebook.h"
#include "vector.h"

namespace {

using Centre = float __attribute__((vector_size(16)));
// Sums that run side by side, to hide each one's latency.
constexpr int kSums = 4;

template <int kBits>
ESPALIER_INLINE Centre sum_run(const Centre* centres, const uint8_t* codes, const float* inputs,
                               int64_t start, int64_t end) {
  Centre sums[kSums] = {};
  int64_t at = start;
  for (; at + kSums <= end; at += kSums) {
#pragma GCC unroll 4
    for (int own = 0; own < kSums; ++own) {
      sums[own] += centres[code_at<kBits>(codes, at + own)] * inputs[at + own];
    }
  }
  for (; at < end; ++at) sums[0] += centres[code_at<kBits>(codes, at)] * inputs[at];
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

template <int kBits>
void multiply_strip(const CodebookMatvec& args, int64_t token, int64_t strip, float* arranged) {
  const Product& product = args.product;
  const int64_t first = strip * args.height, end = smaller(first + args.height, product.rows);
  float* outputs = product.outputs + token * product.rows;
  const int64_t matrix = matrix_for(args, token);
  if (matrix < 0) {
    for (int64_t row = first; row < end; ++row) outputs[row] = 0;
    return;
  }

  std::memset(arranged, 0, product.width * sizeof(float));
  for (int64_t column = 0; column < product.width; ++column) {
    arranged[place_of(args, matrix, strip, column)] +=
        product.inputs[token * product.width + column];
  }
  Centre centres[1 << kBits] = {};
  const float* book = codebook_of(args, matrix);
  for (int code = 0; code < 1 << kBits; ++code) {
    for (int at = 0; at < args.vector_length; ++at) centres[code][at] = *book++;
  }

  for (int64_t row = first; row < end; row += args.vector_length) {
    const uint8_t* codes = codes_of(args, matrix, row);
    float totals[4] = {};
    for (int64_t run = 0; run < args.runs; ++run) {
      const int64_t start = run * args.run_length;
      const int64_t stop = smaller(start + args.run_length, product.width);
      const Centre sum = sum_run<kBits>(centres, codes, arranged, start, stop);
      for (int at = 0; at < args.vector_length; ++at) {
        totals[at] += sum[at] * scale_of(args, matrix, row + at, run);
      }
    }
    for (int at = 0; at < args.vector_length && row + at < end; ++at)
      outputs[row + at] = totals[at];
  }
}

}  // namespace

ESPALIER_KERNEL(CodebookMatvec, args, threads) {
  with_bits(args.code_bits, [&](auto bits) {
#pragma omp parallel num_threads(threads)
    {
      Buffer<float> arranged(args.product.width);
#pragma omp for schedule(static)
      for (int64_t task = 0; task < args.strips * args.product.tokens; ++task) {
        const int64_t token = task % args.product.tokens, strip = task / args.product.tokens;
        multiply_strip<decltype(bits)::kValue>(args, token, strip, arranged);
      }
    }
  });
}
