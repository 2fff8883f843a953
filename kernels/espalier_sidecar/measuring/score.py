"""Scores candidates, which are overlays on a model, against a reference model."""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import TypeVar

import torch
from torch import Tensor

from ..generated.constants import ANCHOR_BYTES, REFERENCE_BYTES
from ..loader.espalier_program import Program
from ..model.batch import Batch
from ..model.micro_batches import group_bytes, micro_batch_groups
from ..model.model import Model
from ..model.overlays import Overlay, applied
from .candidates import run_candidates
from .leading_parts import LeadingParts, Signature, beginnings, signature_of

Result = TypeVar("Result")


@dataclass
class Scoring:
    model: Model
    candidates: Sequence[Sequence[Overlay]]
    anchor: Sequence[Overlay] | None
    metrics: Program
    check_cancelled: Callable[[], None]


class Scorer:
    """Keeps the reference's last hidden states, which are far smaller than its logits."""

    def __init__(
        self,
        reference: Model | None,
        batches: Sequence[Batch],
        first_position: int,
        is_shared: bool,
    ) -> None:
        """A shared scorer has only this rank's batches, which start at `first_position`."""
        self.is_shared = is_shared
        self._reference = reference
        self._batches = batches
        counts = (len(batch.targets) for batch in batches)
        self._first_positions = list(accumulate(counts, initial=first_position))
        self._reference_states: dict[int, Tensor] = {}
        self._anchored: dict[tuple[Model, int], LeadingParts] = {}

    def score(self, scoring: Scoring) -> Iterator[tuple[float, Tensor | None]]:
        """Yields the progress and, batch by batch, sums of shape candidates x metrics x samples."""
        if scoring.model.is_offloaded:
            return self._score_offloaded(scoring)
        return self._score_whole(scoring)

    def _remember(self, number: int, states: Tensor) -> Tensor:
        tokens = self._first_positions[number + 1] - self._first_positions[0]
        if tokens * states[0].nbytes <= REFERENCE_BYTES:
            self._reference_states[number] = states
        return states

    @torch.no_grad()
    def _score_whole(self, scoring: Scoring) -> Iterator[tuple[float, Tensor | None]]:
        model = scoring.model
        signatures = [signature_of(model, overlays) for overlays in scoring.candidates]
        anchor = () if scoring.anchor is None else signature_of(model, scoring.anchor)
        is_reference = model is self._reference and not any(scoring.candidates)
        anchor_bytes = 0

        for number, batch in enumerate(self._batches):
            leading = self._anchored.pop((model, number), None) or LeadingParts(model, batch)
            anchor_bytes += len(model.parts) * model.state_bytes(batch)
            kept = beginnings(anchor) if anchor_bytes <= ANCHOR_BYTES else set()
            states = _hidden_states(scoring, leading, signatures, kept)
            self._anchored[model, number] = leading

            reference = self._reference_states.get(number)
            if reference is None and self._reference:
                own = states[0] if is_reference else self._reference.hidden_states(batch)
                reference = self._remember(number, own)
            sums = self._measure(scoring, number, states, reference)
            yield (number + 1) / len(self._batches), sums

    @torch.no_grad()
    def _score_offloaded(self, scoring: Scoring) -> Iterator[tuple[float, Tensor | None]]:
        first = 0
        for group in micro_batch_groups(scoring.model, self._batches, len(scoring.candidates)):
            numbers = range(first, first + len(group))
            sums: list[Tensor] = []
            for share in self._score_group(scoring, numbers, sums):
                yield (first + share * len(group)) / len(self._batches), None
            first += len(group)
            yield from ((first / len(self._batches), one) for one in sums)

    def _score_group(self, scoring: Scoring, numbers: range, sums: list[Tensor]) -> Iterator[float]:
        """Yields the share that is done, and at the end adds each batch's sums to `sums`."""
        group = [self._batches[number] for number in numbers]
        size = max(1, 2 * group_bytes(scoring.model) // sum(map(scoring.model.state_bytes, group)))
        subsets = [
            scoring.candidates[at : at + size] for at in range(0, len(scoring.candidates), size)
        ]

        references = [self._reference_states.get(number) for number in numbers]
        unread = self._reference if references[-1] is None else None
        passes = len(subsets) + bool(unread)
        if unread:
            running = run_candidates(unread, group, [[]], scoring.check_cancelled)
            (read,) = yield from _as_share(running, 0, passes)
            references = list(map(self._remember, numbers, read))

        by_subset = []
        for done, candidates in enumerate(subsets, start=bool(unread)):
            running = run_candidates(scoring.model, group, candidates, scoring.check_cancelled)
            states = yield from _as_share(running, done, passes)
            part = replace(scoring, candidates=candidates)
            by_subset.append(
                [
                    self._measure(part, number, [own[at] for own in states], references[at])
                    for at, number in enumerate(numbers)
                ]
            )
            del states
        sums.extend(torch.cat(of_batch) for of_batch in zip(*by_subset, strict=True))

    def _measure(
        self, scoring: Scoring, number: int, states: Sequence[Tensor], reference: Tensor | None
    ) -> Tensor:
        """Gives candidates x metrics x samples. The logits of one chunk are held at a time."""
        model, batch = scoring.model, self._batches[number]
        targets, first_position = batch.targets, self._first_positions[number]
        positions = torch.arange(len(targets), device=targets.device) + first_position
        shape = (len(states), len(scoring.metrics.outputs), len(targets))
        values = targets.new_empty(shape, dtype=torch.float64)
        outside_blocks = [
            [overlay for overlay in overlays if model.paths.part_of(overlay.path) is None]
            for overlays in scoring.candidates
        ]
        for chunk in model.chunks(len(targets)):
            inputs = {"targets": targets[chunk], "positions": positions[chunk]}
            if self._reference and reference is not None:
                inputs["reference"] = self._reference.logits(reference[chunk])
            for candidate, overlays in enumerate(outside_blocks):
                scoring.check_cancelled()
                with applied(model.module, overlays):
                    inputs["logits"] = model.logits(states[candidate][chunk])
                values[candidate, :, chunk] = torch.stack(scoring.metrics.run(inputs))
                del inputs["logits"]
            del inputs
        samples = torch.split(values, batch.scored_counts, dim=-1)
        return torch.stack([sample.sum(dim=-1) for sample in samples], dim=-1)


def _as_share(
    work: Generator[float, None, Result], done: int, of: int
) -> Generator[float, None, Result]:
    """Runs the work, and reports its progress as that of one pass among several."""
    while True:
        try:
            yield (done + next(work)) / of
        except StopIteration as end:
            result: Result = end.value
            return result


def _hidden_states(
    scoring: Scoring, leading: LeadingParts, signatures: Sequence[Signature], kept: set[Signature]
) -> list[Tensor]:
    # In sorted order, whatever a candidate shares with a later one it also shares with the next.
    order = sorted(range(len(signatures)), key=signatures.__getitem__)
    following = [*(signatures[candidate] for candidate in order[1:]), ()]
    states = {}
    for candidate, successor in zip(order, following, strict=False):
        scoring.check_cancelled()
        with applied(scoring.model.module, scoring.candidates[candidate]):
            wanted_later = kept | beginnings(successor)
            states[candidate] = leading.hidden_states(signatures[candidate], wanted_later)
    return [states[candidate] for candidate in range(len(signatures))]
