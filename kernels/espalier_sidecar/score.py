"""Scores variants of a model against a reference model, on fixed samples."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .batch import Batch
from .leading_parts import LeadingParts, Signature, beginnings, signature_of
from .loader.espalier_program import Program
from .model import Model
from .overlays import Overlay, applied

# An anchor's outputs are kept for as many batches as fit in this.
ANCHOR_BYTES = 1 << 29


@dataclass
class Scoring:
    model: Model
    candidates: Sequence[Sequence[Overlay]]
    anchor: Sequence[Overlay] | None
    metrics: Program
    check_cancelled: Callable[[], None]


class Scorer:
    """Keeps the reference's last hidden states, which are far smaller than its logits."""

    def __init__(self, reference: Model, batches: Sequence[Batch]) -> None:
        self._reference = reference
        self._batches = batches
        self._reference_states: dict[int, Tensor] = {}
        self._anchored: dict[tuple[Model, int], LeadingParts] = {}

    @torch.no_grad()
    def score(self, scoring: Scoring) -> Iterator[Tensor]:
        """Yields, batch by batch, sums of shape candidates x metrics x samples."""
        model = scoring.model
        signatures = [signature_of(model, overlays) for overlays in scoring.candidates]
        anchor = () if scoring.anchor is None else signature_of(model, scoring.anchor)
        first_position, anchor_bytes = 0, 0

        for number, batch in enumerate(self._batches):
            if number not in self._reference_states:
                self._reference_states[number] = self._reference.hidden_states(batch)

            leading = self._anchored.pop((model, number), None) or LeadingParts(model, batch)
            anchor_bytes += len(model.parts) * model.state_bytes(batch)
            kept = beginnings(anchor) if anchor_bytes <= ANCHOR_BYTES else set()
            states = _hidden_states(scoring, leading, signatures, kept)
            self._anchored[model, number] = leading

            values = self._measure(scoring, number, states, first_position)
            first_position += len(batch.targets)
            samples = torch.split(values, batch.scored_counts, dim=-1)
            yield torch.stack([sample.sum(dim=-1) for sample in samples], dim=-1)

    def _measure(
        self, scoring: Scoring, number: int, states: dict[int, Tensor], first_position: int
    ) -> Tensor:
        """Gives candidates x metrics x tokens. The logits of one chunk are held at a time."""
        model, targets = scoring.model, self._batches[number].targets
        positions = torch.arange(len(targets), device=targets.device) + first_position
        shape = (len(states), len(scoring.metrics.outputs), len(targets))
        values = targets.new_empty(shape, dtype=torch.float64)
        outside_blocks = [
            [overlay for overlay in overlays if model.part_of(overlay.site) is None]
            for overlays in scoring.candidates
        ]
        for chunk in model.chunks(len(targets)):
            inputs = {
                "reference": self._reference.logits(self._reference_states[number][chunk]),
                "targets": targets[chunk],
                "positions": positions[chunk],
            }
            for candidate, overlays in enumerate(outside_blocks):
                scoring.check_cancelled()
                with applied(model.module, overlays):
                    inputs["logits"] = model.logits(states[candidate][chunk])
                values[candidate, :, chunk] = torch.stack(scoring.metrics.run(inputs))
                del inputs["logits"]
            del inputs
        return values


def _hidden_states(
    scoring: Scoring, leading: LeadingParts, signatures: Sequence[Signature], kept: set[Signature]
) -> dict[int, Tensor]:
    # Once they are sorted, whatever a candidate shares with a later one it shares with the next.
    order = sorted(range(len(signatures)), key=signatures.__getitem__)
    following = [*(signatures[candidate] for candidate in order[1:]), ()]
    states = {}
    for candidate, successor in zip(order, following, strict=False):
        scoring.check_cancelled()
        with applied(scoring.model.module, scoring.candidates[candidate]):
            wanted_later = kept | beginnings(successor)
            states[candidate] = leading.hidden_states(signatures[candidate], wanted_later)
    return states
