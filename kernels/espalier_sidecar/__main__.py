"""Starts the sidecar on a Unix socket, which only its own user may open."""

import argparse
import gc
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection
from pathlib import Path
from threading import Thread

# The imports below make many objects and little garbage. Collecting meanwhile takes a
# quarter of the time to start.
gc.disable()

# ruff: noqa: E402
import torch
import transformers

from .rpc.device import open_device
from .rpc.group import follow, join_group, start_followers
from .rpc.server import start_server
from .rpc.state import State


def _wait_for_parent_to_end() -> None:
    """The parent holds the other end of standard input."""
    while os.read(sys.stdin.fileno(), 1):
        pass


def _end_with_leader() -> None:
    _wait_for_parent_to_end()
    os._exit(0)


def main() -> None:
    parser = argparse.ArgumentParser(prog="espalier_sidecar", description=__doc__)
    parser.add_argument("--socket", required=True)
    parser.add_argument("--kernels", type=Path, required=True, help="the compiled C++ library")
    parser.add_argument("--cuda-kernels", type=Path, help="the compiled CUDA library")
    parser.add_argument("--ranks", type=int, default=1, help="how many processes share the work")
    parser.add_argument("--follow", type=int, nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()

    os.umask(0o077)
    # These signals may reach the whole process group, and the parent has state to save first.
    for request_to_stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(request_to_stop, signal.SIG_IGN)
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    # One recipe must give one result. By default, even the CPU sums expert gradients in any order.
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True, warn_only=True)
    torch.utils.deterministic.fill_uninitialized_memory = False  # type: ignore[attr-defined]
    # One call at a time: overlays change a model while they run, and PyTorch uses every core.
    # Nothing computes outside this thread, since a second OpenMP team makes both sleep between ops.
    executor = ThreadPoolExecutor(max_workers=1)
    rank, ranks, socket = 0, arguments.ranks, arguments.socket
    if arguments.follow:
        rank, pipes = arguments.follow[0], [Connection(arguments.follow[1])]
        Thread(target=_end_with_leader, daemon=True).start()
    else:
        pipes = start_followers(ranks, socket)
    kernels = (arguments.kernels, arguments.cuda_kernels)
    device = executor.submit(open_device, *kernels, rank, ranks).result()
    for warning in device.warnings if rank == 0 else []:
        print(warning, file=sys.stderr)
    if ranks > 1:
        executor.submit(join_group, rank, ranks, pipes, socket, device.place).result()
    state = executor.submit(State, device).result()
    # Freezing spares each later collection a scan of everything that was imported.
    gc.freeze()
    gc.enable()

    if rank > 0:
        executor.submit(follow, state).result()
    server = start_server(state, socket, executor)
    _wait_for_parent_to_end()
    server.stop(grace=None)
    # A call may be deep in PyTorch, and an orderly exit would wait for it.
    os._exit(0)


if __name__ == "__main__":
    main()
