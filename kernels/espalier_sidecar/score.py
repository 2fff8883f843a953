"""Scores variants of a model against a reference model, on fixed samples."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .batch import Batch
from .loader.espalier_program import Program
from .model import Model
from .overlays import Forward, Overlay, applied, wrapped

# For each block, the overlays that act in it.
Signature = tuple[tuple[int, ...], ...]


def _signature(model: Model, overlays: Sequence[Overlay], chosen: Sequence[int]) -> Signature:
    by_block: list[list[int]] = [[] for _ in model.blocks]
    for index in chosen:
        # An overlay outside the blocks may change what the first one reads.
        by_block[model.block_of(overlays[index].site) or 0].append(index)
    return tuple(map(tuple, by_block))


class _LeadingBlocks:
    """Runs variants on one batch, reusing the leading blocks that each shares with the last."""

    def __init__(self, model: Model, batch: Batch) -> None:
        self._model = model
        self._batch = batch
        self._signature: Signature = ()
        self._outputs: list[Any] = []

    def hidden_states(self, signature: Signature) -> Tensor:
        shared = 0
        while shared < len(self._outputs) and signature[shared] == self._signature[shared]:
            shared += 1
        del self._outputs[shared:]
        self._signature = signature

        with ExitStack() as attached:
            for index, block in enumerate(self._model.blocks):
                attached.enter_context(wrapped(block, partial(self._run_block, index)))
            return self._model.hidden_states(self._batch)

    def _run_block(self, index: int, inner: Forward, /, *args: Any, **kwargs: Any) -> Any:
        if index == len(self._outputs):
            self._outputs.append(inner(*args, **kwargs))
        return self._outputs[index]


class Scorer:
    """Keeps the reference's last hidden states, which are far smaller than its logits."""

    def __init__(self, reference: Model, batches: Sequence[Batch]) -> None:
        self._reference = reference
        self._batches = batches
        self._reference_states: dict[int, Tensor] = {}

    @torch.no_grad()
    def score(
        self,
        model: Model,
        overlays: Sequence[Overlay],
        candidates: Sequence[Sequence[int]],
        metrics: Program,
        check_cancelled: Callable[[], None],
    ) -> Iterator[Tensor]:
        """Yields, batch by batch, sums of shape candidates x metrics x samples."""
        signatures = [_signature(model, overlays, chosen) for chosen in candidates]
        # Sorting puts candidates with the same leading blocks next to each other.
        order = sorted(range(len(candidates)), key=signatures.__getitem__)
        chosen_overlays = [[overlays[index] for index in chosen] for chosen in candidates]
        first_position = 0

        for number, batch in enumerate(self._batches):
            if number not in self._reference_states:
                self._reference_states[number] = self._reference.hidden_states(batch)

            leading = _LeadingBlocks(model, batch)
            states: dict[int, Tensor] = {}
            for candidate in order:
                check_cancelled()
                with applied(model.module, chosen_overlays[candidate]):
                    states[candidate] = leading.hidden_states(signatures[candidate])

            count = len(batch.targets)
            positions = torch.arange(count, device=batch.targets.device) + first_position
            first_position += count
            values = batch.targets.new_empty(
                (len(candidates), len(metrics.outputs), count), dtype=torch.float64
            )
            for chunk in model.chunks(count):
                inputs = {
                    "reference": self._reference.logits(self._reference_states[number][chunk]),
                    "targets": batch.targets[chunk],
                    "positions": positions[chunk],
                }
                for candidate in order:
                    check_cancelled()
                    with applied(model.module, chosen_overlays[candidate]):
                        logits = model.logits(states[candidate][chunk])
                    values[candidate, :, chunk] = torch.stack(
                        metrics.run({**inputs, "logits": logits})
                    )
                    del logits

            samples = torch.split(values, batch.scored_counts, dim=-1)
            yield torch.stack([sample.sum(dim=-1) for sample in samples], dim=-1)
