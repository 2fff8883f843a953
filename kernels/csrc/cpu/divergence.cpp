// Overlap, KL and log loss between two softmaxes, fused over the vocabulary. A row is read from
// memory once; its later passes run in cache.
#include "../common/divergence.h"

#include "vector.h"

namespace {

// Lanes sum in FP32 over this many logits, and then into FP64.
constexpr int64_t kBlock = 1024;

float peak_of(const float* logits, int64_t width) {
  Floats peaks = splat(-kInfinity);
  for_each_vector(0, width, [&](int64_t at, int64_t count) {
    peaks = maximum(peaks, load(logits + at, count, -kInfinity));
  });
  return largest_of(peaks);
}

double overlap_of(const float* q_terms, const float* p_terms, const DivergenceSums& totals,
                  int64_t width) {
  const float q_factor = 1 / totals.q_total;
  const float p_factor = 1 / totals.p_total;
  double overlap = 0;
  for (int64_t block = 0; block < width; block += kBlock) {
    Floats sums = {};
    for_each_vector(block, smaller(block + kBlock, width), [&](int64_t at, int64_t count) {
      sums += minimum(load(q_terms + at, count) * q_factor, load(p_terms + at, count) * p_factor);
    });
    overlap += sum_of(sums);
  }
  return overlap;
}

DivergenceSums compare(const float* logits, const float* reference, int64_t width, float* q_terms,
                       float* p_terms) {
  const float q_peak = peak_of(logits, width);
  const float p_peak = peak_of(reference, width);
  DivergenceSums totals = {q_peak, p_peak, 0, 0, 0, 0, 0};

  Floats shared_tops = {};
  for (int64_t block = 0; block < width; block += kBlock) {
    Floats q_sums = {}, p_sums = {}, gaps = {};
    for_each_vector(block, smaller(block + kBlock, width), [&](int64_t at, int64_t count) {
      // The next row arrives from memory while the exponentials of this one are taken.
      __builtin_prefetch(logits + width + at, 0, 2);
      __builtin_prefetch(reference + width + at, 0, 2);
      const Floats q_log = load(logits + at, count, -kInfinity) - q_peak;
      const Floats p_log = load(reference + at, count, -kInfinity) - p_peak;
      const Floats q_term = exponential(q_log);
      const Floats p_term = exponential(p_log);
      store(q_terms + at, q_term, count);
      store(p_terms + at, p_term, count);
      q_sums += q_term;
      p_sums += p_term;
      gaps += weighted_gap(p_term, p_log, q_log);
      shared_tops = q_log + p_log == 0.0f ? splat(1) : shared_tops;
    });
    totals.q_total += sum_of(q_sums);
    totals.p_total += sum_of(p_sums);
    totals.gap += sum_of(gaps);
  }
  totals.overlap = overlap_of(q_terms, p_terms, totals, width);
  totals.same_top = largest_of(shared_tops);
  return totals;
}

}  // namespace

ESPALIER_KERNEL(Divergence, args, threads) {
  const int64_t width = args.width;
  const int64_t vectors = round_up(width, kLanes) / kLanes;
#pragma omp parallel num_threads(threads)
  {
    Buffer<Floats> terms(2 * vectors);
    float* q_terms = reinterpret_cast<float*>(&terms[0]);
    float* p_terms = reinterpret_cast<float*>(&terms[vectors]);
#pragma omp for schedule(static)
    for (int64_t row = 0; row < args.rows; ++row) {
      const int64_t start = row * width;
      finish_row(args, row,
                 compare(args.logits + start, args.reference + start, width, q_terms, p_terms));
    }
  }
}

ESPALIER_KERNEL(DivergenceBackward, args, threads) {
  const Divergence& forward = args.forward;
#pragma omp parallel for num_threads(threads) schedule(static)
  for (int64_t row = 0; row < forward.rows; ++row) {
    const DivergenceGradient gradient(args, row);
    const int64_t start = row * forward.width;
    for_each_vector(start, start + forward.width, [&](int64_t at, int64_t count) {
      const Floats logits = load(forward.logits + at, count, -kInfinity);
      const Floats reference = load(forward.reference + at, count, -kInfinity);
      store(args.grad_logits + at, gradient(logits, reference), count);
    });
    args.grad_logits[start + forward.targets[row]] -= args.grad_nll[row];
  }
}
