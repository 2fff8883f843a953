// A block for each row, in two passes: the normalisers with a running peak, and then the figures.
#include <cfloat>

#include "../common/divergence.h"
#include "device.h"

namespace {

// Softmax(x) = e^(x - peak) / total.
struct Normaliser {
  float peak;
  float total;
};

ESPALIER_INLINE Normaliser normaliser_of(const float* logits, int64_t width) {
  // The peak does not start at minus infinity, from which a masked logit could not be subtracted.
  float peak = -FLT_MAX, total = 0;
  for (int64_t at = threadIdx.x; at < width; at += kBlock) {
    const float logit = logits[at];
    if (logit > peak) {
      total *= exponential(peak - logit);
      peak = logit;
    }
    total += exponential(logit - peak);
  }
  const float row_peak = over_block(peak, Larger{});
  return {row_peak, over_block(total * exponential(peak - row_peak))};
}

__global__ void compare_rows(Divergence args) {
  const int64_t row = blockIdx.x;
  const float* logits = args.logits + row * args.width;
  const float* reference = args.reference + row * args.width;
  const Normaliser q = normaliser_of(logits, args.width);
  const Normaliser p = normaliser_of(reference, args.width);
  const float q_factor = 1 / q.total, p_factor = 1 / p.total;

  float gap = 0, overlap = 0, same_top = 0;
  for (int64_t at = threadIdx.x; at < args.width; at += kBlock) {
    const float q_log = logits[at] - q.peak, p_log = reference[at] - p.peak;
    const float p_term = exponential(p_log);
    gap += weighted_gap(p_term, p_log, q_log);
    overlap += minimum(exponential(q_log) * q_factor, p_term * p_factor);
    if (q_log + p_log == 0) same_top = 1;
  }
  gap = over_block(gap);
  overlap = over_block(overlap);
  same_top = over_block(same_top, Larger{});
  if (threadIdx.x == 0) {
    finish_row(args, row, {q.peak, p.peak, q.total, p.total, gap, overlap, same_top});
  }
}

__global__ void differentiate_rows(DivergenceBackward args) {
  const Divergence& forward = args.forward;
  const int64_t row = blockIdx.x, start = row * forward.width;
  const int64_t target = forward.targets[row];
  const DivergenceGradient gradient(args, row);
  for (int64_t at = threadIdx.x; at < forward.width; at += kBlock) {
    const float value = gradient(forward.logits[start + at], forward.reference[start + at]);
    args.grad_logits[start + at] = at == target ? value - args.grad_nll[row] : value;
  }
}

}  // namespace

ESPALIER_KERNEL(Divergence, args, stream) { launch_blocks(compare_rows, args.rows, args, stream); }

ESPALIER_KERNEL(DivergenceBackward, args, stream) {
  launch_blocks(differentiate_rows, args.forward.rows, args, stream);
}
