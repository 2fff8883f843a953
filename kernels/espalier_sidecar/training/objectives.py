"""What a trainer minimises: a loss on a model's logits, on one block's output, or on no model."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from functools import partial
from math import inf

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..loader.espalier_program import Program
from ..model.batch import Batch
from ..model.model import Model
from ..model.overlays import Overlay, applied, wrapped
from ..model.sequential import SequentialPass, by_token
from ..ranks import group
from .determinism import make_attention_deterministic


@dataclass
class Objective:
    model: Model
    overlays: Sequence[Overlay]
    loss: Program
    recompute_weights: bool

    def _overlaid(self) -> AbstractContextManager[None]:
        return applied(self.model.module, self.overlays, self.recompute_weights)


@dataclass
class ModelObjective(Objective):
    reference: Model | None
    recompute_blocks: bool = False

    def _hidden_states(self, batch: Batch) -> Tensor:
        recomputed = partial(checkpoint, use_reentrant=False, preserve_rng_state=False)
        with self._overlaid(), ExitStack() as attached:
            for block in self.model.blocks if self.recompute_blocks else []:
                attached.enter_context(wrapped(block, recomputed))
            return self.model.hidden_states(batch)

    @property
    def is_shared(self) -> bool:
        return group.size > 1

    def mean_loss(
        self, batches: Sequence[Batch], bfloat16: bool, check_cancelled: Callable[[], None]
    ) -> Tensor:
        """Gives this rank's part of the loss per scored token, and accumulates any gradients."""
        tokens = sum(len(batch.targets) for batch in batches)
        losses = []
        for first in range(0, len(batches), group.size):
            check_cancelled()
            if first + group.rank < len(batches):
                losses += self.accumulate(batches[first + group.rank], tokens, bfloat16)
            else:
                # The others may need this rank's shards, so it runs a batch that does not count.
                losses += self.accumulate(batches[first], inf, bfloat16)
        return torch.stack(losses).sum()

    def accumulate(self, batch: Batch, tokens: float, bfloat16: bool) -> list[Tensor]:
        """Adds one batch's gradients. The LM head runs in chunks, each freed before the next."""
        # The LM head stays outside autocast: a logit of 100 would be off by a quarter in BF16.
        with torch.autocast(batch.tokens.device.type, torch.bfloat16, enabled=bfloat16):
            with torch.no_grad():
                reference_states = self.reference.hidden_states(batch) if self.reference else None
            states = self._hidden_states(batch)
        cut = states.detach().requires_grad_()

        losses = []
        for chunk in self.model.chunks(len(cut)):
            inputs = {"targets": batch.targets[chunk]}
            # The reference may be the same model, so it runs outside the overlays.
            if self.reference and reference_states is not None:
                inputs["reference"] = self.reference.logits(reference_states[chunk])
            with self._overlaid():
                inputs["logits"] = self.model.logits(cut[chunk])
                loss: Tensor = self.loss.run(inputs)[0].sum() / tokens
                del inputs
                if torch.is_grad_enabled():
                    torch.autograd.backward(loss)
            losses.append(loss.detach())

        if torch.is_grad_enabled():
            if not states.is_cpu:
                make_attention_deterministic(states)
            with self._overlaid():
                torch.autograd.backward(states, cut.grad)
        return losses


@dataclass
class BlockObjective(Objective):
    sequential: SequentialPass
    reference: SequentialPass

    @property
    def is_shared(self) -> bool:
        return self.sequential.is_shared

    def mean_loss(
        self, numbers: Sequence[int], bfloat16: bool, check_cancelled: Callable[[], None]
    ) -> Tensor:
        """Gives this rank's part of the loss per token, and accumulates any gradients."""
        batches = self.sequential.batches
        if self.is_shared:
            numbers = [one // group.size for one in numbers if one % group.size == group.rank]
        own_tokens = sum(batches[number].real_tokens for number in numbers)
        tokens = torch.full((), own_tokens, device=batches[0].mask.device)
        if self.is_shared:
            group.add_up(tokens)
        losses = [tokens.new_zeros((), dtype=torch.float32)]
        for number in numbers:
            check_cancelled()
            mask = batches[number].mask
            with self._overlaid():
                with torch.autocast(mask.device.type, torch.bfloat16, enabled=bfloat16):
                    output = self.sequential.output(number)
                inputs = {
                    "output": by_token(output, mask).float(),
                    "reference": by_token(self.reference.states[number], mask).float(),
                }
                loss: Tensor = torch.where(mask, self.loss.run(inputs)[0], 0).sum() / tokens
                if torch.is_grad_enabled():
                    if not loss.is_cpu:
                        make_attention_deterministic(loss)
                    torch.autograd.backward(loss)
            losses.append(loss.detach())
        return torch.stack(losses).sum()


@dataclass
class FreeObjective:
    loss: Program
    device: torch.device
    is_shared = False

    def mean_loss(self, numbers: Sequence[int]) -> Tensor:
        """The program reads the numbers as `drawn`. Gradients accumulate if they are enabled."""
        loss: Tensor = self.loss.run({"drawn": torch.tensor(numbers, device=self.device)})[0].mean()
        if torch.is_grad_enabled():
            torch.autograd.backward(loss)
        return loss.detach()
