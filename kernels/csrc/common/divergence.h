// The divergence kernel's results and gradient. p is the reference's softmax, and q the other's.
#pragma once

#include "element.h"

namespace {

// One token's share of the KL, before p is normalised. The logarithms are less their peaks.
ESPALIER_INLINE Floats weighted_gap(Floats p_term, Floats p_log, Floats q_log) {
  return p_term > 0.0f ? p_term * (p_log - q_log) : Floats{};
}

struct DivergenceSums {
  float q_peak, p_peak;
  double q_total, p_total, gap, overlap;
  float same_top;
};

ESPALIER_INLINE void finish_row(const Divergence& args, int64_t row, const DivergenceSums& sums) {
  const double q_log_total = log(sums.q_total);
  const double p_log_total = log(sums.p_total);
  const int64_t target = args.targets[row];
  const bool has_target = target >= 0 && target < args.width;
  const int64_t at = row * args.width + target;

  DivergenceRow& result = args.results[row];
  // The minimum can drop a NaN, and a broken row must not pass for a good one.
  result.overlap = sums.overlap + 0 * (sums.q_total + sums.p_total);
  result.kl = sums.gap / sums.p_total + (q_log_total - p_log_total);
  result.nll = has_target ? q_log_total - (args.logits[at] - sums.q_peak) : NAN;
  result.reference_nll = has_target ? p_log_total - (args.reference[at] - sums.p_peak) : NAN;
  result.same_top = sums.same_top;
  result.q_peak = sums.q_peak;
  result.q_total = sums.q_total;
  result.p_peak = sums.p_peak;
  result.p_total = sums.p_total;
}

// The gradient of KL is q - p, and that of the log loss is q - onehot(target). This class leaves
// out the one-hot part.
class DivergenceGradient {
 public:
  ESPALIER_INLINE DivergenceGradient(const DivergenceBackward& args, int64_t row)
      : q_peak_(args.forward.results[row].q_peak),
        p_peak_(args.forward.results[row].p_peak),
        q_factor_((args.grad_kl[row] + args.grad_nll[row]) / args.forward.results[row].q_total),
        p_factor_(args.grad_kl[row] / args.forward.results[row].p_total) {}

  ESPALIER_INLINE Floats operator()(Floats logits, Floats reference) const {
    // Subnormal gradients would slow the matrix product that reads them.
    constexpr float kNegligible = 1e-30f;
    const Floats value =
        exponential(logits - q_peak_) * q_factor_ - exponential(reference - p_peak_) * p_factor_;
    return magnitude(value) < kNegligible ? Floats{} : value;
  }

 private:
  float q_peak_, p_peak_, q_factor_, p_factor_;
};

}  // namespace
