// Sorts tokens' choices by expert, and sums what the experts make of them.
#pragma once

#include "../common/moe.h"
#include "tile.h"

namespace {

struct Task {
  int64_t expert;
  const int64_t* slots;
  int64_t count;
};

// Sorts the slots by expert, and cuts each expert's into tiles. Gives the number of tasks.
template <typename Moe>
int64_t plan_tasks(const Moe& args, int64_t* order, Task* tasks) {
  const int64_t slots = args.tokens * args.top_k;
  Buffer<int64_t> next(args.experts);
  for (int64_t expert = 0; expert < args.experts; ++expert) next[expert] = 0;
  for (int64_t slot = 0; slot < slots; ++slot) {
    if (is_used(args, slot)) ++next[args.chosen[slot]];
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
    if (is_used(args, slot)) order[next[args.chosen[slot]]++] = slot;
  }
  return task_count;
}

// Sums in the order of the slots, so that the sum does not depend on the threads.
template <typename Moe>
void combine(const Moe& args, const float* by_slot, int64_t width, int64_t token) {
  for_each_vector(0, width, [&](int64_t at, int64_t count) {
    Floats sum = {};
    for (int64_t slot = token * args.top_k; slot < (token + 1) * args.top_k; ++slot) {
      if (!is_used(args, slot)) continue;
      sum += args.weights[slot] * load(by_slot + slot * width + at, count);
    }
    store(args.outputs + token * width + at, sum, count);
  });
}

}  // namespace
