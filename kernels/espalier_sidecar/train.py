"""Trains the tensors that overlays read, with the model's own weights frozen."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

import torch
from safetensors.torch import load_file, save_file
from torch import Tensor

from .batch import Batch
from .loader.espalier_program import Program
from .model import Model
from .overlays import Overlay, applied


@dataclass
class Trainer:
    model: Model
    reference: Model | None
    overlays: Sequence[Overlay]
    loss: Program
    optimizer: torch.optim.Optimizer
    max_gradient_norm: float
    recompute_weights: bool

    def mean_loss(
        self, batches: Sequence[Batch], bfloat16: bool, check_cancelled: Callable[[], None]
    ) -> Tensor:
        """Per scored token. Adds its gradients, unless they are off."""
        tokens = sum(len(batch.targets) for batch in batches)
        losses = []
        for batch in batches:
            check_cancelled()
            losses.extend(self._accumulate(batch, tokens, bfloat16))
        return torch.stack(losses).sum()

    def update(self, rates: Sequence[float]) -> Tensor:
        """Gives the gradient's norm before it was capped."""
        for group, rate in zip(self.optimizer.param_groups, rates, strict=True):
            group["lr"] = rate
        norm = torch.nn.utils.clip_grad_norm_(self._parameters(), self.max_gradient_norm)
        self.optimizer.step()
        self.optimizer.zero_grad()
        return norm

    def save(self, path: str) -> None:
        tensors = {}
        for index, parameter in enumerate(self._parameters()):
            for name, tensor in {"value": parameter, **self.optimizer.state[parameter]}.items():
                tensors[f"{index}.{name}"] = tensor.detach().cpu().contiguous()
        save_file(tensors, path)

    @torch.no_grad()
    def restore(self, path: str) -> None:
        states: dict[int, dict[str, Tensor]] = {}
        for key, tensor in load_file(path).items():
            index, name = key.split(".")
            # The optimiser writes to these, and the file's pages are not its own.
            states.setdefault(int(index), {})[name] = tensor.clone()
        for position, parameter in enumerate(self._parameters()):
            parameter.copy_(states[position].pop("value"))
        self.optimizer.load_state_dict({**self.optimizer.state_dict(), "state": states})

    def _parameters(self) -> list[Tensor]:
        return [parameter for group in self.optimizer.param_groups for parameter in group["params"]]

    def _accumulate(self, batch: Batch, tokens: int, bfloat16: bool) -> list[Tensor]:
        """Adds one batch's gradients. The head runs in chunks, each freed before the next."""
        # The head stays outside: a logit of 100 would be off by a quarter in BF16.
        with torch.autocast(batch.tokens.device.type, torch.bfloat16, enabled=bfloat16):
            with torch.no_grad():
                reference_states = self.reference.hidden_states(batch) if self.reference else None
            with self._overlaid():
                states = self.model.hidden_states(batch)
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

    def _overlaid(self) -> AbstractContextManager[None]:
        return applied(self.model.module, self.overlays, self.recompute_weights)
