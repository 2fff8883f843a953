"""Runs a sidecar as several ranks. The leader starts the followers, and hands each call on."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from pathlib import Path
from threading import Thread
from typing import Any, NoReturn

import torch
from torch import distributed

from ..generated import sidecar_pb2 as proto
from ..ranks import group
from ..usage import charged
from .failures import failure_of
from .service import HANDLERS, LEADER_ONLY, RPCS
from .state import State

# The ranks enter a collective together, so this bounds only the transfer itself.
COLLECTIVE_TIMEOUT = timedelta(minutes=10)


def _end_with(rank: int, follower: subprocess.Popen[bytes], its_pipe: Connection) -> None:
    # While the follower's end is open here too, its death cannot be taken for a failed call.
    with its_pipe:
        print(f"Rank {rank} ended with status {follower.wait()}.", file=sys.stderr, flush=True)
        os._exit(1)


def _meeting_file(socket: str) -> Path:
    return Path(f"{socket}.ranks")


def start_followers(size: int, socket: str) -> list[Connection]:
    """A follower ends with the leader, which holds its standard input, and the leader with it."""
    _meeting_file(socket).unlink(missing_ok=True)
    pipes = []
    for rank in range(1, size):
        own, theirs = Pipe()
        following = ["--follow", str(rank), str(theirs.fileno())]
        follower = subprocess.Popen(
            [sys.executable, *sys.orig_argv[1:], *following],
            stdin=subprocess.PIPE,
            pass_fds=[theirs.fileno()],
        )
        Thread(target=_end_with, args=(rank, follower, theirs), daemon=True).start()
        pipes.append(own)
    return pipes


def join_group(
    rank: int, size: int, pipes: list[Connection], socket: str, device: torch.device
) -> None:
    # The ranks are on one machine, so none listens on its network.
    for backend in ("GLOO", "NCCL"):
        os.environ.setdefault(
            f"{backend}_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo"
        )
    distributed.init_process_group(
        "gloo" if device.type == "cpu" else "nccl",
        init_method=f"file://{_meeting_file(socket).absolute()}",
        rank=rank,
        world_size=size,
        timeout=COLLECTIVE_TIMEOUT,
    )
    group.rank, group.size, group.pipes = rank, size, pipes


@contextmanager
def on_every_rank(state: State, rpc: str, request: Any) -> Iterator[None]:
    """Surrounds the leader's own part of a call."""
    if group.size == 1 or rpc in LEADER_ONLY:
        yield
        return
    serialized = request.SerializeToString()
    for pipe in group.pipes:
        pipe.send_bytes(json.dumps([rpc, state.handles.serial]).encode())
        pipe.send_bytes(serialized)
    with group.call(partial(failure_of, state.device)):
        yield


class _LeadersCall:
    def is_active(self) -> bool:
        return not group.is_stopped()


def _run(state: State, rpc: str, serialized: bytes) -> None:
    request = getattr(proto, RPCS[rpc].input_type.name).FromString(serialized)
    responses = HANDLERS[rpc](state, request, _LeadersCall())
    if RPCS[rpc].server_streaming:
        for _response in responses:
            pass


def follow(state: State) -> NoReturn:
    (leader,) = group.pipes
    while True:
        # Handles are numbered from the leader's count, so that they mean the same on every rank.
        rpc, state.handles.serial = json.loads(leader.recv_bytes())
        serialized = leader.recv_bytes()
        with group.call(partial(failure_of, state.device)), charged(None, rpc):
            _run(state, rpc, serialized)
