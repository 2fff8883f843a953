// Runs a block's threads as fibers. Each runs as far ahead as its barriers let it, so a missing
// barrier gives a wrong result, and one that some threads never reach is reported.
#include <ucontext.h>

#include <cstdlib>
#include <utility>
#include <vector>

#include "cuda_runtime.h"

dim3 blockIdx, threadIdx;

// Tells the sidecar to hand this library tensors that are on the CPU.
extern "C" const int espalier_cuda_is_simulated = 1;

namespace {

constexpr unsigned kWarp = 32, kMaxThreads = 1024;
constexpr size_t kStackBytes = 1 << 16;

struct Barrier {
  unsigned waiting = 0, round = 0;
};

struct Fiber {
  ucontext_t context;
  bool is_done;
  // It may go on once this barrier has left this round.
  const Barrier* barrier;
  unsigned round;
  unsigned exchanges;
  // Two, so that a lane can offer its next value while a slower one still reads the last.
  uint32_t offered[2];

  bool can_run() const { return !is_done && (!barrier || barrier->round != round); }
};

cudaError_t last_error = cudaSuccess;
const std::function<void()>* kernel_body;
unsigned block_threads;
ucontext_t scheduler;
Fiber fibers[kMaxThreads];
Barrier block_barrier, warp_barriers[kMaxThreads / kWarp];

void wait_at(Barrier& barrier, unsigned members) {
  Fiber& fiber = fibers[threadIdx.x];
  fiber.barrier = &barrier;
  fiber.round = barrier.round;
  if (++barrier.waiting == members) barrier = {0, barrier.round + 1};
  swapcontext(&fiber.context, &scheduler);
}

void run_fiber() {
  (*kernel_body)();
  fibers[threadIdx.x].is_done = true;
}

void start_fibers() {
  static std::vector<char> stacks(kMaxThreads * kStackBytes);
  block_barrier = {};
  for (Barrier& barrier : warp_barriers) barrier = {};
  for (unsigned thread = 0; thread < block_threads; ++thread) {
    Fiber& fiber = fibers[thread] = {};
    getcontext(&fiber.context);
    fiber.context.uc_stack.ss_sp = &stacks[thread * kStackBytes];
    fiber.context.uc_stack.ss_size = kStackBytes;
    fiber.context.uc_link = &scheduler;
    makecontext(&fiber.context, run_fiber, 0);
  }
}

// Runs one warp until all its lanes wait for others. Says whether any could run.
bool run_warp(unsigned first) {
  bool has_run = false;
  for (bool is_moving = true; is_moving; has_run |= is_moving) {
    is_moving = false;
    for (threadIdx.x = first; threadIdx.x < first + kWarp; ++threadIdx.x) {
      if (!fibers[threadIdx.x].can_run()) continue;
      swapcontext(&scheduler, &fibers[threadIdx.x].context);
      is_moving = true;
    }
  }
  return has_run;
}

void run_block() {
  start_fibers();
  for (bool is_moving = true; is_moving;) {
    is_moving = false;
    for (unsigned first = 0; first < block_threads; first += kWarp) is_moving |= run_warp(first);
  }
  for (unsigned thread = 0; thread < block_threads; ++thread) {
    if (!fibers[thread].is_done) last_error = cudaErrorStalled;
  }
}

}  // namespace

cudaError_t cudaGetLastError() { return std::exchange(last_error, cudaSuccess); }

const char* cudaGetErrorString(cudaError_t error) {
  return error == cudaErrorStalled ? "a barrier was not reached" : "invalid configuration";
}

void __syncthreads() { wait_at(block_barrier, block_threads); }

uint32_t shim::exchange(uint32_t own, int source_lane) {
  // For the test of what the sidecar does about a faulty device.
  static const bool is_faulty = std::getenv("SHIM_BREAKS_SHUFFLES");
  const unsigned thread = threadIdx.x, turn = fibers[thread].exchanges++ % 2;
  fibers[thread].offered[turn] = own;
  wait_at(warp_barriers[thread / kWarp], kWarp);
  return is_faulty ? own : fibers[thread / kWarp * kWarp + source_lane].offered[turn];
}

void shim::run_grid(const cudaLaunchConfig_t& config, const std::function<void()>& body) {
  block_threads = config.blockDim.x;
  if (config.gridDim.x == 0 || block_threads > kMaxThreads || block_threads % kWarp != 0) {
    last_error = cudaErrorInvalidConfiguration;
    return;
  }
  kernel_body = &body;
  for (blockIdx.x = 0; blockIdx.x < config.gridDim.x; ++blockIdx.x) run_block();
}
