"""The ranks of a `torch.distributed` group, which all run the same call on shares of its batches.

Tensors travel by NCCL or gloo. Before each collective the ranks meet over pipes to rank 0, the
leader, so that one rank's failure ends the call on all and leaves none waiting in a collective.
"""

import json
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from multiprocessing.connection import Connection

import torch
from torch import Tensor, distributed

from .errors import CancelledError, Failure, RankFailedError

_GO, _STOP = b"go", b"stop"


@dataclass
class Group:
    rank: int = 0
    size: int = 1
    # The leader has a pipe to each follower, and a follower has one to the leader.
    pipes: Sequence[Connection] = ()
    # At each meeting a follower sends one report, and gets one verdict.
    _unheard: list[Connection] = field(default_factory=list)
    _is_in_call: bool = False

    @property
    def is_leader(self) -> bool:
        return self.rank == 0

    def is_stopped(self) -> bool:
        """For a follower: between meetings, the leader writes only to stop the call."""
        return self.pipes[0].poll()

    def _report(self, report: str | Failure) -> bool:
        self.pipes[0].send_bytes(json.dumps(report).encode())
        return self.pipes[0].recv_bytes() == _GO

    def meet(self, purpose: str) -> None:
        """Returns once every rank has come here for this purpose, and raises if one will not."""
        if not self._is_in_call:
            raise RuntimeError(f"A call that only one rank runs has asked all for {purpose}.")
        if not self.is_leader:
            if not self._report(purpose):
                self._is_in_call = False
                raise CancelledError
            return
        while self._unheard:
            report = json.loads(self._unheard.pop().recv_bytes())
            if isinstance(report, list):
                raise RankFailedError(Failure(*report))
            if report != purpose:
                raise RuntimeError(f"The ranks are out of step, at {purpose} and at {report}.")
        for pipe in self.pipes:
            pipe.send_bytes(_GO)
        self._unheard = list(self.pipes)

    def _stop_followers(self) -> None:
        for pipe in self.pipes:
            pipe.send_bytes(_STOP)
        for pipe in self._unheard:
            pipe.recv_bytes()

    @contextmanager
    def call(self, failure_of: Callable[[BaseException], Failure]) -> Iterator[None]:
        """Surrounds one call on each rank. Only the leader raises."""
        self._is_in_call, self._unheard = True, list(self.pipes)
        try:
            yield
            self.meet("the end")
        except BaseException as error:
            if self.is_leader:
                self._stop_followers()
                raise
            if self._is_in_call:
                self._report(failure_of(error))
        finally:
            self._is_in_call = False

    @contextmanager
    def _collective(self, purpose: str) -> Iterator[None]:
        self.meet(purpose)
        try:
            yield
        except Exception:
            # The other ranks are inside the collective, and only a new group can get them out.
            logging.exception("A collective failed.")
            os._exit(1)

    def add_up(self, tensor: Tensor) -> None:
        """Replaces a contiguous tensor by its sum over the ranks."""
        with self._collective(f"a sum of {tensor.numel()}"):
            distributed.all_reduce(tensor)

    def stacked(self, tensor: Tensor, name: str = "a tensor") -> Tensor:
        """Stacks the ranks' tensors, which have one shape."""
        # As bytes, every dtype suits every backend.
        own = tensor.contiguous().flatten().view(torch.uint8)
        every = own.new_empty((self.size, len(own)))
        with self._collective(f"{name} of {len(own)} bytes"):
            distributed.all_gather(list(every), own)
        return every.view(tensor.dtype).view(self.size, *tensor.shape)

    def concatenated(self, tensor: Tensor) -> Tensor:
        """Joins the ranks' tensors, whose first axes may differ in length."""
        lengths = self.stacked(torch.full((), len(tensor), device=tensor.device)).tolist()
        padded = tensor.new_zeros((max(lengths), *tensor.shape[1:]))
        padded[: len(tensor)] = tensor
        pairs = zip(self.stacked(padded), lengths, strict=True)
        return torch.cat([own[:length] for own, length in pairs])

    def shares(self, batches: int) -> bool:
        """With too few batches to give each rank one, every rank takes them all."""
        return 1 < self.size <= batches

    def run_of(self, batches: int) -> range:
        """Gives this rank consecutive batches, so that results join in their order."""
        if not self.shares(batches):
            return range(batches)
        return range(batches * self.rank // self.size, batches * (self.rank + 1) // self.size)

    def turns_of(self, batches: int) -> range:
        """Deals the batches in turn, so that any few consecutive ones are spread over the ranks."""
        return range(self.rank, batches, self.size) if self.shares(batches) else range(batches)


# A sidecar is one rank of one group, which `rpc/group.py` fills in at start.
group = Group()
