// Runs every token through its chosen gated MLPs. A tile of one expert's tokens is gathered,
// multiplied twice and gated without leaving the cache.
#include "slots.h"

namespace {

void run_expert(const Experts& args, const Task& task, Floats* outer, Floats* inner) {
  const int64_t width = args.width;
  const int vectors = vectors_for(task.count);
  const float* gate_up =
      static_cast<const float*>(args.gate_up) + task.expert * 2 * args.inner * width;
  const float* down = static_cast<const float*>(args.down) + task.expert * width * args.inner;

  gather(outer, task.count, width,
         [&](int64_t at) { return args.hidden + task.slots[at] / args.top_k * width; });
  multiply({gate_up, 2 * args.inner, width, width, 1}, outer, vectors, inner);
  const int64_t gates = args.inner * vectors;
  for (int64_t at = 0; at < gates; ++at) inner[at] = silu(inner[at]) * inner[gates + at];
  multiply({down, width, args.inner, args.inner, 1}, inner, vectors, outer);
  scatter(outer, task.count, width,
          [&](int64_t at) { return args.scratch + task.slots[at] * width; });
}

}  // namespace

ESPALIER_KERNEL(Experts, args, threads) {
  const int64_t slots = args.tokens * args.top_k;
  Buffer<int64_t> order(slots);
  Buffer<Task> tasks(slots / kTileTokens + args.experts);
  const int64_t task_count = plan_tasks(args, order, tasks);
#pragma omp parallel num_threads(threads)
  {
    Buffer<Floats> outer(tile_room(args.width)), inner(tile_room(2 * args.inner));
#pragma omp for schedule(guided)
    for (int64_t task = 0; task < task_count; ++task) run_expert(args, tasks[task], outer, inner);
#pragma omp for schedule(static)
    for (int64_t token = 0; token < args.tokens; ++token)
      combine(args, args.scratch, args.width, token);
  }
}
