// Overlap, KL and log loss between two softmaxes, fused over the vocabulary. A row is read from
// memory once; its later passes run in cache. native/divergence.py has the definitions.
#include "vector.h"

namespace {

// Lanes sum in FP32 over this many logits, and then into FP64.
constexpr int64_t kBlock = 1024;

// Softmax(x) = e^(x - peak) / total.
struct Normaliser {
  float peak;
  float total;
};

struct Row {
  float overlap;
  float kl;
  float nll;
  float reference_nll;
  float same_top;
  Normaliser q;
  Normaliser p;
};

float peak_of(const float* logits, int64_t width) {
  Floats peaks = splat(-kInfinity);
  for_each_vector(0, width, [&](int64_t at, int64_t count) {
    peaks = maximum(peaks, load(logits + at, count, -kInfinity));
  });
  return largest_of(peaks);
}

double overlap_of(const float* q_terms, double q_total, const float* p_terms, double p_total,
                  int64_t width) {
  const float q_factor = 1 / q_total;
  const float p_factor = 1 / p_total;
  double overlap = 0;
  for (int64_t block = 0; block < width; block += kBlock) {
    Floats sums = {};
    for_each_vector(block, smaller(block + kBlock, width), [&](int64_t at, int64_t count) {
      sums += minimum(load(q_terms + at, count) * q_factor, load(p_terms + at, count) * p_factor);
    });
    overlap += sum_of(sums);
  }
  // The minimum can drop a NaN, and a broken row must not pass for a good one.
  return overlap + 0 * (q_total + p_total);
}

Row compare(const float* logits, const float* reference, int64_t target, int64_t width,
            float* q_terms, float* p_terms) {
  const float q_peak = peak_of(logits, width);
  const float p_peak = peak_of(reference, width);

  double q_total = 0, p_total = 0, weighted_gap = 0;
  Floats shared_tops = {};
  for (int64_t block = 0; block < width; block += kBlock) {
    Floats q_sums = {}, p_sums = {}, gaps = {};
    for_each_vector(block, smaller(block + kBlock, width), [&](int64_t at, int64_t count) {
      const Floats q_log = load(logits + at, count, -kInfinity) - q_peak;
      const Floats p_log = load(reference + at, count, -kInfinity) - p_peak;
      const Floats q_term = exponential(q_log);
      const Floats p_term = exponential(p_log);
      store(q_terms + at, q_term, count);
      store(p_terms + at, p_term, count);
      q_sums += q_term;
      p_sums += p_term;
      gaps += p_term > 0.0f ? p_term * (p_log - q_log) : Floats{};
      shared_tops = q_log + p_log == 0.0f ? splat(1) : shared_tops;
    });
    q_total += sum_of(q_sums);
    p_total += sum_of(p_sums);
    weighted_gap += sum_of(gaps);
  }

  const double q_log_total = __builtin_log(q_total);
  const double p_log_total = __builtin_log(p_total);
  Row row;
  row.overlap = overlap_of(q_terms, q_total, p_terms, p_total, width);
  row.kl = weighted_gap / p_total + (q_log_total - p_log_total);
  row.nll = q_log_total - (logits[target] - q_peak);
  row.reference_nll = p_log_total - (reference[target] - p_peak);
  row.same_top = largest_of(shared_tops);
  row.q = {q_peak, static_cast<float>(q_total)};
  row.p = {p_peak, static_cast<float>(p_total)};
  return row;
}

}  // namespace

ESPALIER_KERNEL(divergence)(const float* logits, const float* reference, const int64_t* targets,
                            Row* table, int64_t rows, int64_t width, int64_t threads) {
#pragma omp parallel num_threads(threads)
  {
    float* terms = new float[2 * width];
#pragma omp for schedule(static)
    for (int64_t row = 0; row < rows; ++row) {
      const int64_t start = row * width;
      table[row] =
          compare(logits + start, reference + start, targets[row], width, terms, terms + width);
    }
    delete[] terms;
  }
}

// The gradient of KL is q - p, and that of the log loss is q - onehot(target).
ESPALIER_KERNEL(divergence_backward)(const float* logits, const float* reference,
                                     const int64_t* targets, const Row* table, const float* by_kl,
                                     const float* by_nll, float* gradient, int64_t rows,
                                     int64_t width, int64_t threads) {
#pragma omp parallel for num_threads(threads) schedule(static)
  for (int64_t row = 0; row < rows; ++row) {
    constexpr float kNegligible = 1e-30f;
    const Normaliser q = table[row].q, p = table[row].p;
    const float q_factor = (by_kl[row] + by_nll[row]) / q.total;
    const float p_factor = by_kl[row] / p.total;
    const int64_t start = row * width;
    for_each_vector(start, start + width, [&](int64_t at, int64_t count) {
      const Floats q_term = exponential(load(logits + at, count, -kInfinity) - q.peak);
      const Floats p_term = exponential(load(reference + at, count, -kInfinity) - p.peak);
      const Floats value = q_term * q_factor - p_term * p_factor;
      // Subnormal gradients would slow the matrix product that reads them.
      store(gradient + at, magnitude(value) < kNegligible ? Floats{} : value, count);
    });
    gradient[start + targets[row]] -= by_nll[row];
  }
}
