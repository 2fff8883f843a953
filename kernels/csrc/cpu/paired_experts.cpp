// Runs tokens through gated MLPs whose matrices stay paired. A row is decoded into the cache, and
// multiplied there by all of an expert's tokens.
#include "../common/layouts/paired.h"
#include "slots.h"

namespace {

// Threads share out runs of so many rows, so that a single token keeps them all busy.
constexpr int kRowsPerJob = 32;

// `weights` has room for whole vectors, and for whole runs of eight.
void decode_row(const PairedTensor& tensor, int64_t expert, int64_t index, float* weights) {
  const PairedRow row = paired_row(tensor, expert, index);
  if (tensor.bits != 0) {
    for (int64_t at = 0; at < tensor.width; at += kCodesPerRun)
      decode_run(tensor, row, at, weights + at);
    return;
  }
  const int64_t start = row.own * tensor.width;
  if (!row.is_paired && tensor.float_type == kFloat32) {
    std::memcpy(weights, static_cast<const float*>(tensor.singles) + start, 4 * tensor.width);
    return;
  }
  const auto* halves = row.is_paired ? tensor.words : static_cast<const uint16_t*>(tensor.singles);
  const FloatType type = row.is_paired ? kBfloat16 : tensor.float_type;
  for_each_vector(0, tensor.width, [&](int64_t at, int64_t count) __attribute__((always_inline)) {
    const Floats values = load_halves(halves + start + at, count, type);
    store(weights + at, row.is_paired ? paired_weight((Words)values >> 16, row.side) : values);
  });
}

ESPALIER_INLINE float dot(const float* a, const float* b, int64_t length) {
  Floats sums[2] = {};
  int64_t at = 0;
  for (; at + 2 * kLanes <= length; at += 2 * kLanes) {
    sums[0] += load(a + at) * load(b + at);
    sums[1] += load(a + at + kLanes) * load(b + at + kLanes);
  }
  for (; at < length; at += kLanes)
    sums[0] += load(a + at, length - at) * load(b + at, length - at);
  return sum_of(sums[0] + sums[1]);
}

void gate_channel(const PairedExperts& args, const Task& task, int64_t channel, float* gate_row,
                  float* up_row) {
  const int64_t width = args.down.rows, inner = args.down.width;
  decode_row(args.gate_up, task.expert, channel, gate_row);
  decode_row(args.gate_up, task.expert, inner + channel, up_row);
  for (int64_t at = 0; at < task.count; ++at) {
    const float* hidden = args.hidden + task.slots[at] / args.top_k * width;
    const float gate = silu(splat(dot(gate_row, hidden, width)))[0];
    args.scratch[task.slots[at] * inner + channel] = gate * dot(up_row, hidden, width);
  }
}

void project_feature(const PairedExperts& args, const Task& task, int64_t feature, float* row,
                     float* by_slot) {
  const int64_t width = args.down.rows, inner = args.down.width;
  decode_row(args.down, task.expert, feature, row);
  for (int64_t at = 0; at < task.count; ++at) {
    const int64_t slot = task.slots[at];
    by_slot[slot * width + feature] = dot(row, args.scratch + slot * inner, inner);
  }
}

// Inside a parallel region, calls `body(task, row)` once for each pair of them.
template <typename Body>
void share_rows(const Task* tasks, int64_t task_count, int64_t rows, Body body) {
  const int64_t jobs = round_up(rows, kRowsPerJob) / kRowsPerJob;
#pragma omp for schedule(guided)
  for (int64_t job = 0; job < task_count * jobs; ++job) {
    const int64_t first = job % jobs * kRowsPerJob, end = smaller(first + kRowsPerJob, rows);
    for (int64_t row = first; row < end; ++row) body(tasks[job / jobs], row);
  }
}

}  // namespace

ESPALIER_KERNEL(PairedExperts, args, threads) {
  const int64_t slots = args.tokens * args.top_k, width = args.down.rows, inner = args.down.width;
  Buffer<int64_t> order(slots);
  Buffer<Task> tasks(slots / kTileTokens + args.experts);
  const int64_t task_count = plan_tasks(args, order, tasks);
  float* by_slot = args.scratch + slots * inner;
#pragma omp parallel num_threads(threads)
  {
    const int64_t room = round_up(width + inner, 16);
    Buffer<float> first(room), second(room);
    share_rows(tasks, task_count, inner, [&](const Task& task, int64_t channel) {
      gate_channel(args, task, channel, first, second);
    });
    share_rows(tasks, task_count, width, [&](const Task& task, int64_t feature) {
      project_feature(args, task, feature, first, by_slot);
    });
#pragma omp for schedule(static) nowait
    for (int64_t token = 0; token < args.tokens; ++token) combine(args, by_slot, width, token);
  }
}
