"""What a trainer lowers: a loss on a model's logits, on one block's output, or on no model."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .batch import Batch
from .loader.espalier_program import Program
from .model import Model
from .overlays import Overlay, applied, wrapped
from .walk import Walk, by_token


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

    def mean_loss(
        self, batches: Sequence[Batch], bfloat16: bool, check_cancelled: Callable[[], None]
    ) -> Tensor:
        """Per scored token. Adds its gradients, unless they are off."""
        tokens = sum(len(batch.targets) for batch in batches)
        losses = []
        for batch in batches:
            check_cancelled()
            losses.extend(self.accumulate(batch, tokens, bfloat16))
        return torch.stack(losses).sum()

    def accumulate(self, batch: Batch, tokens: int, bfloat16: bool) -> list[Tensor]:
        """Adds one batch's gradients. The head runs in chunks, each freed before the next."""
        # The head stays outside: a logit of 100 would be off by a quarter in BF16.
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
            with self._overlaid():
                torch.autograd.backward(states, cut.grad)
        return losses


@dataclass
class BlockObjective(Objective):
    walk: Walk
    reference: Walk

    def mean_loss(
        self, numbers: Sequence[int], bfloat16: bool, check_cancelled: Callable[[], None]
    ) -> Tensor:
        """Per token of these batches of the walk. Adds its gradients, unless they are off."""
        tokens = sum(self.walk.batches[number].real_tokens for number in numbers)
        losses = []
        for number in numbers:
            check_cancelled()
            mask = self.walk.batches[number].mask
            with self._overlaid():
                with torch.autocast(mask.device.type, torch.bfloat16, enabled=bfloat16):
                    output = self.walk.output(number)
                inputs = {
                    "output": by_token(output, mask).float(),
                    "reference": by_token(self.reference.states[number], mask).float(),
                }
                loss: Tensor = torch.where(mask, self.loss.run(inputs)[0], 0).sum() / tokens
                if torch.is_grad_enabled():
                    torch.autograd.backward(loss)
            losses.append(loss.detach())
        return torch.stack(losses).sum()


@dataclass
class FreeObjective:
    loss: Program
    device: torch.device

    def mean_loss(self, numbers: Sequence[int]) -> Tensor:
        """The program reads the numbers as `drawn`. Adds its gradients, unless they are off."""
        loss: Tensor = self.loss.run({"drawn": torch.tensor(numbers, device=self.device)})[0].mean()
        if torch.is_grad_enabled():
            torch.autograd.backward(loss)
        return loss.detach()
