"""Makes a sidecar on the CPU show what would go wrong on a GPU. Python imports this at start.

A tensor that is made with no device lands on the meta device, and fails the call that uses it.
Each op that would make the host wait for a GPU is counted as a call of the kernel `wait`, every
op as one of `op`, and every read of a weight from its file as one of `read`.
"""

from contextlib import contextmanager

import torch
from espalier_sidecar.model.open_by_programs import StoredWeight
from espalier_sidecar.rpc import server
from espalier_sidecar.usage import count_kernel
from torch.utils._python_dispatch import TorchDispatchMode

# The last is a copy of Python values to the device.
WAITING_OPS = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "_unique2", "lift_fresh"}
WATCHED_RPCS = {"Compute", "Observe", "OpenScorer", "Score", "OpenTrainer", "Step", "Generate"}
WATCHED_RPCS |= {"ObserveAhead"}


class Waits(TorchDispatchMode):
    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        count_kernel("op", "any")
        if op.overloadpacket.__name__ in WAITING_OPS:
            count_kernel("wait", "any")
        return op(*args, **(kwargs or {}))


serving = server._serving


@contextmanager
def watched(state, rpc, call):
    with serving(state, rpc, call):
        if rpc in WATCHED_RPCS:
            with torch.device("meta"), Waits():
                yield
        else:
            yield


server._serving = watched

read = StoredWeight.read


def counted_read(*arguments):
    count_kernel("read", "any")
    return read(*arguments)


StoredWeight.read = counted_read
