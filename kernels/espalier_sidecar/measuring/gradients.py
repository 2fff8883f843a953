"""Shows observers the gradients of some losses, by a backward pass that takes a block at a time.

The forward pass keeps only each block's input. The backward pass runs each block again, once for
all the losses, so that no more than one block's weights and activations are in memory. Gradients
pass from block to block through the hidden states alone.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..loader.espalier_experts import OUTPUT, Routing
from ..loader.espalier_program import Program
from ..model.batch import Batch
from ..model.model import Model
from ..model.overlays import Forward, hooked, wrapped
from ..model.sequential import SequentialPass
from ..model.stock_forward import states_of
from .observe import observe_through
from .observer import Observer


@dataclass(frozen=True)
class _Watched:
    """An output that an observer waits on. `show` takes its gradients, stacked by loss."""

    output: Tensor
    show: Callable[[Tensor], None]


class _Recording:
    """Records the outputs at some observers during one forward pass."""

    def __init__(self, model: Model, observers: Sequence[Observer], mask: Tensor) -> None:
        self._model, self._observers, self._mask = model, observers, mask
        self._watched: list[_Watched] = []
        self._inputs: dict[Observer, Tensor] = {}

    def _keep(self, output: Tensor, show: Callable[[Tensor], None]) -> Tensor:
        output = output if output.requires_grad else output.detach().requires_grad_()
        self._watched.append(_Watched(output, show))
        # Some blocks add the residual to a module's output in place.
        return output.clone()

    def _before_hook(self, observer: Observer, values: Tensor, _routing: Routing | None) -> Tensor:
        self._inputs[observer] = values.detach()
        return values

    def _at_hook(self, observer: Observer, values: Tensor, routing: Routing | None) -> Tensor:
        inputs = self._inputs.pop(observer)

        def show(gradients: Tensor) -> None:
            for gradient in gradients:
                observer.see(self._mask, gradient, routing, inputs)

        return self._keep(values, show)

    def _at_module(self, observer: Observer, inner: Forward, /, *args: Any, **kwargs: Any) -> Any:
        output = inner(*args, **kwargs)
        states = states_of(output)
        show = partial(observer.see_gradients, self._model, self._mask, args, kwargs, states)
        kept = self._keep(states, show)
        return kept if output is states else type(output)([kept, *output[1:]])

    def run(self, forward: Callable[[], Sequence[Tensor]]) -> Sequence[Tensor]:
        module = self._model.module
        with ExitStack() as attached, torch.enable_grad():
            for observer in self._observers:
                if observer.is_hook:
                    before = partial(self._before_hook, observer)
                    attached.enter_context(hooked(module, observer.path, before))
                    hook = partial(self._at_hook, observer)
                    attached.enter_context(hooked(module, observer.path + OUTPUT, hook))
                else:
                    wrapper = partial(self._at_module, observer)
                    attached.enter_context(wrapped(module.get_submodule(observer.path), wrapper))
            return forward()

    def backward(self, roots: Sequence[Tensor], seeds: Sequence[Tensor], start: Tensor) -> Tensor:
        """Takes a root and its gradient for each loss, and gives the gradients at `start`."""
        wanted = [start, *(one.output for one in self._watched)]
        by_loss = [
            torch.autograd.grad(root, wanted, seed, retain_graph=True, allow_unused=True)
            for root, seed in zip(roots, seeds, strict=True)
        ]
        at_start, *at_outputs = zip(*by_loss, strict=True)
        for watched, gradients in zip(self._watched, at_outputs, strict=True):
            # The embeddings run again before the final norm, and then lead nowhere.
            if gradients[0] is not None:
                watched.show(torch.stack(gradients))
        return torch.stack(at_start)


@dataclass
class BackwardPass:
    model: Model
    observers: Sequence[Observer]
    losses: Program
    check_cancelled: Callable[[], None]
    # The place of the next batch's first scored token, among those of all the batches.
    position: int = 0

    def _observers_in(self, block: int | None, with_gradients: bool = True) -> list[Observer]:
        return [
            observer
            for observer in self.observers
            if observer.takes_gradients == with_gradients
            and self.model.paths.block_of(observer.path) == block
        ]

    def _through_head(self, states: Tensor, batch: Batch) -> Tensor:
        """The LM head runs in chunks, each freed before the next."""
        positions = self.position + torch.arange(len(states), device=states.device)
        self.position += len(states)

        def losses_at(rows: Tensor, chunk: slice) -> list[Tensor]:
            inputs = {"targets": batch.targets[chunk], "positions": positions[chunk]}
            return self.losses.run({**inputs, "logits": self.model.logits(rows)})

        gradients = []
        for chunk in self.model.chunks(len(states)):
            rows = states[chunk].detach().requires_grad_()
            mask = batch.mask.new_ones(len(rows))
            recording = _Recording(self.model, self._observers_in(None), mask)
            losses = recording.run(partial(losses_at, rows, chunk))
            gradients.append(recording.backward(losses, list(map(torch.ones_like, losses)), rows))
        return torch.cat(gradients, dim=1)

    def _from_losses(self, last: SequentialPass, number: int) -> Tensor:
        """Gives the gradients at the last block's output."""
        batch = last.batches[number]
        start = last.states[number] = last.states[number].detach().requires_grad_()
        recording = _Recording(self.model, self._observers_in(None), batch.mask)
        (states,) = recording.run(lambda: [last.finish(number)])
        gradients = self._through_head(states, batch)
        return recording.backward([states] * len(gradients), gradients.unbind(), start)

    def _through_block(self, entrance: SequentialPass, number: int, gradients: Tensor) -> Tensor:
        start = entrance.states[number] = entrance.states[number].detach().requires_grad_()
        observers = self._observers_in(entrance.position)
        recording = _Recording(self.model, observers, entrance.batches[number].mask)
        outputs = recording.run(lambda: [entrance.output(number)] * len(gradients))
        return recording.backward(outputs, gradients.unbind(), start)

    def _through_embeddings(self, batch: Batch, gradients: Tensor) -> None:
        recording = _Recording(self.model, self._observers_in(None), batch.mask)
        (states,) = recording.run(lambda: SequentialPass(self.model, [batch]).states)
        if states.requires_grad:
            recording.backward([states] * len(gradients), gradients.unbind(), states)

    @torch.no_grad()
    def run(self, batches: Sequence[Batch]) -> Iterator[float]:
        """Yields the share of the work that is done."""
        blocks = len(self.model.blocks)
        sequential = SequentialPass(self.model, batches)
        entrances = []
        for block in range(blocks):
            entrances.append(sequential.branch())
            observe_through(sequential, self._observers_in(block, False), self.check_cancelled)

        gradients = [self._from_losses(sequential, number) for number in range(len(batches))]
        while entrances:
            entrance = entrances.pop()
            for number in range(len(batches)):
                self.check_cancelled()
                gradients[number] = self._through_block(entrance, number, gradients[number])
            yield 1 - len(entrances) / blocks
        for batch, own in zip(batches, gradients, strict=True):
            self._through_embeddings(batch, own)
