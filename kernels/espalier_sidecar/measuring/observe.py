"""Collects statistics from inside a model as batches go through it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial

import torch
from torch import Tensor

from ..loader.espalier_experts import Routing
from ..model.batch import Batch
from ..model.model import Model
from ..model.overlays import Overlay, applied, hooked, wrapped
from ..model.sequential import SequentialPass, by_block
from ..model.stock_forward import StopForwardError
from .observer import Observer


@contextmanager
def _watched(
    model: Model, batch: Batch, observers: Sequence[Observer], overlays: Iterable[Overlay]
) -> Iterator[None]:
    with ExitStack() as attached:
        for observer in (observer for observer in observers if observer.is_hook):
            attached.enter_context(
                hooked(model.module, observer.path, partial(observer.see, batch.mask))
            )
        attached.enter_context(applied(model.module, overlays))
        for observer in (observer for observer in observers if not observer.is_hook):
            module = model.module.get_submodule(observer.path)
            watch = partial(observer.watch, batch.mask, module in model.blocks)
            attached.enter_context(wrapped(module, watch))
        yield


@torch.no_grad()
def observe_in_place(
    sequential: SequentialPass, observers: Sequence[Observer], check_cancelled: Callable[[], None]
) -> None:
    """Watches the block ahead of a sequential pass or, after the last, the input of the LM head."""
    unseen: set[Observer] = set()

    def see(observer: Observer, mask: Tensor, values: Tensor, routing: Routing | None) -> Tensor:
        observer.see(mask, values, routing)
        unseen.discard(observer)
        if not unseen:
            raise StopForwardError
        return values

    for number, batch in enumerate(sequential.batches):
        check_cancelled()
        states = (
            sequential.finish(number)
            if sequential.position == len(sequential.model.blocks)
            else None
        )
        mask = batch.mask if states is None else batch.mask.new_ones(len(states))
        unseen.update(observers)
        with ExitStack() as attached, suppress(StopForwardError):
            for observer in observers:
                path = observer.path if states is None else sequential.model.head_path
                attached.enter_context(
                    hooked(sequential.model.module, path, partial(see, observer, mask))
                )
            if states is None:
                sequential.output(number)
            else:
                sequential.model.logits(states)


@torch.no_grad()
def observe_through(
    sequential: SequentialPass, observers: Sequence[Observer], check_cancelled: Callable[[], None]
) -> None:
    """Watches the block ahead of a sequential pass, and takes the pass through that block."""

    def run(number: int) -> Tensor:
        with _watched(sequential.model, sequential.batches[number], observers, []):
            return sequential.output(number)

    sequential.advance(run, check_cancelled)


@torch.no_grad()
def observe_batches(
    model: Model,
    batches: Sequence[Batch],
    observers: Sequence[Observer],
    overlays: Sequence[Overlay],
    check_cancelled: Callable[[], None],
) -> Iterator[float]:
    """Yields the share of the batches that is done, if they go a block at a time."""
    if not model.is_offloaded:
        for batch in batches:
            with _watched(model, batch, observers, overlays):
                model.hidden_states(batch)
        return

    grouped = by_block(model, overlays)
    with applied(model.module, grouped[None]):
        sequential = SequentialPass(model, batches)

    def watched(block: int | None, run: Callable[[int], Tensor], number: int) -> Tensor:
        inside = [
            observer for observer in observers if model.paths.block_of(observer.path) == block
        ]
        with _watched(model, batches[number], inside, grouped[block]):
            return run(number)

    for block in range(len(model.blocks)):
        sequential.advance(partial(watched, block, sequential.output), check_cancelled)
        yield (block + 1) / len(model.blocks)
    for number in range(len(batches)):
        watched(None, sequential.finish, number)
