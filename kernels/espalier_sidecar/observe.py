"""Collects statistics from inside a model as batches go through it."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .batch import Batch
from .generated import sidecar_pb2 as proto
from .loader.espalier_ops import Op
from .model import Model
from .overlays import Forward, Overlay, applied, run_on_call, wrapped
from .wire import read_repeated_program

_COMBINE: dict[int, Op] = {
    proto.Probe.REDUCTION_SUM: torch.add,
    proto.Probe.REDUCTION_MAX: torch.maximum,
    proto.Probe.REDUCTION_CONCATENATE: lambda total, value: torch.cat([total, value]),
}


class Probe:
    def __init__(self, message: proto.Probe, ops: Mapping[str, Op]) -> None:
        self.site = message.site
        self.totals: list[Tensor] = []
        self._program = read_repeated_program(message.program, ops)
        self._combine = _COMBINE[message.reduction]

    def watch(self, mask: Tensor, inner: Forward, /, *args: Any, **kwargs: Any) -> Any:
        output = inner(*args, **kwargs)
        values = run_on_call(self._program, inner, args, kwargs, output=output, mask=mask)
        self.totals = list(map(self._combine, self.totals, values)) if self.totals else values
        return output


@torch.no_grad()
def observe(
    model: Model, batch: Batch, probes: Sequence[Probe], overlays: Iterable[Overlay]
) -> None:
    with applied(model.module, overlays), ExitStack() as attached:
        for probe in probes:
            module = model.module.get_submodule(probe.site)
            attached.enter_context(wrapped(module, partial(probe.watch, batch.mask)))
        model.hidden_states(batch)
