"""Collects statistics from inside a model as batches go through it."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .batch import Batch
from .generated import sidecar_pb2 as proto
from .loader.espalier_ops import Op
from .model import Model
from .overlays import Forward, Overlay, applied, run_on_call, wrapped
from .walk import Walk, by_block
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


@contextmanager
def _watched(
    model: Model, batch: Batch, probes: Iterable[Probe], overlays: Iterable[Overlay]
) -> Iterator[None]:
    with applied(model.module, overlays), ExitStack() as attached:
        for probe in probes:
            module = model.module.get_submodule(probe.site)
            attached.enter_context(wrapped(module, partial(probe.watch, batch.mask)))
        yield


@torch.no_grad()
def observe(
    model: Model,
    wave: Sequence[Batch],
    probes: Sequence[Probe],
    overlays: Sequence[Overlay],
    check_cancelled: Callable[[], None],
) -> Iterator[float]:
    """Yields the share of the wave that is done, if it goes a block at a time."""
    if not model.is_paged:
        for batch in wave:
            with _watched(model, batch, probes, overlays):
                model.hidden_states(batch)
        return

    grouped = by_block(model, overlays)
    with applied(model.module, grouped[None]):
        walk = Walk(model, wave)

    def watched(block: int | None, run: Callable[[int], Tensor], number: int) -> Tensor:
        inside = [probe for probe in probes if model.block_of(probe.site) == block]
        with _watched(model, wave[number], inside, grouped[block]):
            return run(number)

    for block in range(len(model.blocks)):
        walk.advance(partial(watched, block, walk.output), check_cancelled)
        yield (block + 1) / len(model.blocks)
    for number in range(len(wave)):
        watched(None, walk.finish, number)
