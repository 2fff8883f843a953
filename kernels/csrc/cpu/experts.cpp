// Runs every token through its chosen gated MLPs. A tile of one expert's tokens is gathered,
// multiplied twice and gated without leaving the cache.
#include "tile.h"

namespace {

struct Task {
  int64_t expert;
  const int64_t* slots;
  int64_t count;
};

// Sorts the slots by expert, and cuts each expert's into tiles. Gives the number of tasks.
int64_t plan_tasks(const Experts& args, int64_t* order, Task* tasks) {
  const int64_t slots = args.tokens * args.top_k;
  Buffer<int64_t> next(args.experts);
  for (int64_t expert = 0; expert < args.experts; ++expert) next[expert] = 0;
  for (int64_t slot = 0; slot < slots; ++slot) {
    if (is_expert(args, args.chosen[slot])) ++next[args.chosen[slot]];
  }

  int64_t task_count = 0;
  for (int64_t expert = 0, start = 0; expert < args.experts; ++expert) {
    const int64_t end = start + next[expert];
    next[expert] = start;
    for (; start < end; start = smaller(start + kTileTokens, end)) {
      tasks[task_count++] = {expert, order + start, smaller(kTileTokens, end - start)};
    }
  }
  for (int64_t slot = 0; slot < slots; ++slot) {
    if (is_expert(args, args.chosen[slot])) order[next[args.chosen[slot]]++] = slot;
  }
  return task_count;
}

void run_expert(const Experts& args, const Task& task, Floats* outer, Floats* inner) {
  const int64_t width = args.width;
  const int vectors = vectors_for(task.count);
  const float* gate_up = args.gate_up + task.expert * 2 * args.inner * width;
  const float* down = args.down + task.expert * width * args.inner;

  gather(outer, task.count, width,
         [&](int64_t at) { return args.hidden + task.slots[at] / args.top_k * width; });
  multiply({gate_up, 2 * args.inner, width, width, 1}, outer, vectors, inner);
  const int64_t gates = args.inner * vectors;
  for (int64_t at = 0; at < gates; ++at) inner[at] = silu(inner[at]) * inner[gates + at];
  multiply({down, width, args.inner, args.inner, 1}, inner, vectors, outer);
  scatter(outer, task.count, width,
          [&](int64_t at) { return args.scratch + task.slots[at] * width; });
}

// In the order of the slots, so that the sum does not depend on the threads.
void combine(const Experts& args, int64_t token) {
  for_each_vector(0, args.width, [&](int64_t at, int64_t count) {
    Floats sum = {};
    for (int64_t slot = token * args.top_k; slot < (token + 1) * args.top_k; ++slot) {
      if (!is_expert(args, args.chosen[slot])) continue;
      sum += args.weights[slot] * load(args.scratch + slot * args.width + at, count);
    }
    store(args.outputs + token * args.width + at, sum, count);
  });
}

}  // namespace

ESPALIER_KERNEL(experts)(const Experts& args, int64_t threads) {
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
    for (int64_t token = 0; token < args.tokens; ++token) combine(args, token);
  }
}
