"""Collects statistics from inside a model as batches go through it."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .batch import Batch
from .generated import sidecar_pb2 as proto
from .loader.espalier_experts import OUTPUT, Routing
from .loader.espalier_ops import Op
from .loader.espalier_program import Program
from .loader.espalier_taps import ATTENTION_TAPS
from .model import Model
from .objectives import ModelObjective
from .overlays import Forward, Overlay, applied, run_on_call, tapped, wrapped
from .stock_forward import StopForwardError, states_of
from .walk import Walk, by_block
from .wire import read_repeated_program


def _largest(total: Tensor, value: Tensor) -> Tensor:
    return torch.cat([total, value], dim=-1).topk(total.shape[-1]).values


_COMBINE: dict[int, Op] = {
    proto.Probe.REDUCTION_SUM: torch.add,
    proto.Probe.REDUCTION_MAX: torch.maximum,
    proto.Probe.REDUCTION_CONCATENATE: lambda total, value: torch.cat([total, value]),
    proto.Probe.REDUCTION_LARGEST: _largest,
}


class Probe:
    def __init__(self, message: proto.Probe, ops: Mapping[str, Op]) -> None:
        self.site = message.site
        self.is_tap = message.is_tap
        self._is_of_heads = self.site.rpartition(".")[2] in ATTENTION_TAPS
        self._is_pooled = message.is_pooled
        self.totals: list[Tensor] = []
        self._program = read_repeated_program(message.program, ops)
        self._combine = _COMBINE[message.reduction]

    def _add(self, values: list[Tensor]) -> None:
        self.totals = list(map(self._combine, self.totals, values)) if self.totals else values

    def watch(
        self, mask: Tensor, is_block: bool, inner: Forward, /, *args: Any, **kwargs: Any
    ) -> Any:
        output = inner(*args, **kwargs)
        seen = states_of(output) if is_block else output
        self._add(run_on_call(self._program, inner, args, kwargs, output=seen, mask=mask))
        return output

    def tap(self, mask: Tensor, values: Tensor, routing: Routing | None) -> Tensor:
        def measure(rows: Tensor, tokens: Tensor) -> list[Tensor]:
            is_real = mask.flatten()[tokens]
            if not is_real.all():
                rows, tokens = rows[is_real], tokens[is_real]
            return self._program.run({"values": rows, "positions": tokens % mask.shape[-1]})

        if routing is None:
            # A token's heads lie side by side in its row.
            rows = values.transpose(1, 2).flatten(2) if self._is_of_heads else values
            rows = rows.flatten(0, -2)
            if len(rows) != mask.numel():
                # These rows are not one for each token, so none can be told for padding.
                mask = mask.new_ones(len(rows))
            self._add(measure(rows, torch.arange(len(rows), device=mask.device)))
        elif self._is_pooled:
            self._add(measure(values, routing.tokens))
        else:
            shares = (values.split(routing.counts), routing.tokens.split(routing.counts))
            self._add([torch.stack(each) for each in zip(*map(measure, *shares), strict=True)])
        return values

    def tap_gradient(self, mask: Tensor, values: Tensor, routing: Routing | None) -> Tensor:
        def measure(gradient: Tensor) -> None:
            self.tap(mask, gradient, routing)

        values = values if values.requires_grad else values.detach().requires_grad_()
        values.register_hook(measure)
        return values


@contextmanager
def _watched(
    model: Model, batch: Batch, probes: Sequence[Probe], overlays: Iterable[Overlay]
) -> Iterator[None]:
    with ExitStack() as attached:
        for probe in (probe for probe in probes if probe.is_tap):
            attached.enter_context(tapped(model.module, probe.site, partial(probe.tap, batch.mask)))
        attached.enter_context(applied(model.module, overlays))
        for probe in (probe for probe in probes if not probe.is_tap):
            module = model.module.get_submodule(probe.site)
            watch = partial(probe.watch, batch.mask, module in model.blocks)
            attached.enter_context(wrapped(module, watch))
        yield


@torch.no_grad()
def observe_ahead(walk: Walk, taps: Sequence[Probe], check_cancelled: Callable[[], None]) -> None:
    """Watches the block ahead of a walk or, after the last, what the output head would read."""
    unseen: set[Probe] = set()

    def see(probe: Probe, mask: Tensor, values: Tensor, routing: Routing | None) -> Tensor:
        probe.tap(mask, values, routing)
        unseen.discard(probe)
        if not unseen:
            raise StopForwardError
        return values

    for number, batch in enumerate(walk.batches):
        check_cancelled()
        states = walk.finish(number) if walk.position == len(walk.model.blocks) else None
        mask = batch.mask if states is None else batch.mask.new_ones(len(states))
        unseen.update(taps)
        with ExitStack() as attached, suppress(StopForwardError):
            for probe in taps:
                site = probe.site if states is None else walk.model.head_site
                attached.enter_context(tapped(walk.model.module, site, partial(see, probe, mask)))
            if states is None:
                walk.output(number)
            else:
                walk.model.logits(states)


@torch.no_grad()
def observe_through(walk: Walk, taps: Sequence[Probe], check_cancelled: Callable[[], None]) -> None:
    """Watches the block ahead of a walk while it takes the walk through it."""

    def run(number: int) -> Tensor:
        with _watched(walk.model, walk.batches[number], taps, []):
            return walk.output(number)

    walk.advance(run, check_cancelled)


@torch.enable_grad()
def observe_gradients(model: Model, batch: Batch, probes: Sequence[Probe], loss: Program) -> None:
    """Shows each probe the gradient of the summed loss at the outputs of its stack."""
    with ExitStack() as attached:
        for probe in probes:
            tap = partial(probe.tap_gradient, batch.mask)
            attached.enter_context(tapped(model.module, probe.site + OUTPUT, tap))
        ModelObjective(model, [], loss, False, None).accumulate(batch, tokens=1, bfloat16=False)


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
