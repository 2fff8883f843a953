"""Trains the tensors that overlays read, with the model's own weights frozen."""

from collections.abc import Iterator, Sequence

import torch
from safetensors.torch import load_file, save_file
from torch import Tensor

from ..ranks import group as ranks
from .objectives import BlockObjective, FreeObjective, ModelObjective

# Small gradients are summed over the ranks together, in buckets of about this many values.
BUCKET_VALUES = 1 << 22


class Trainer:
    def __init__(
        self,
        objective: ModelObjective | BlockObjective | FreeObjective,
        groups: Sequence[list[Tensor]],
        betas: tuple[float, float],
        max_gradient_norm: float,
    ) -> None:
        self.objective = objective
        self.max_gradient_norm = max_gradient_norm
        # With no groups, the trainer only measures its objective.
        described = [{"params": group} for group in groups or [[]]]
        self.optimizer = torch.optim.AdamW(described, betas=betas, weight_decay=0, fused=True)

    def _buckets(self) -> Iterator[list[Tensor]]:
        bucket: list[Tensor] = []
        values = 0
        for parameter in self._parameters():
            if parameter.grad is None:
                parameter.grad = torch.zeros_like(parameter)
            bucket.append(parameter.grad)
            values += parameter.numel()
            if values >= BUCKET_VALUES:
                yield bucket
                bucket, values = [], 0
        if bucket:
            yield bucket

    def _add_up_gradients(self) -> None:
        for bucket in self._buckets():
            joined = torch.cat([gradient.flatten() for gradient in bucket])
            ranks.add_up(joined)
            sums = joined.split([gradient.numel() for gradient in bucket])
            for gradient, total in zip(bucket, sums, strict=True):
                gradient.copy_(total.view_as(gradient))

    def update(self, learning_rates: Sequence[float]) -> Tensor:
        """Takes one training step, and gives the gradient's norm before clipping."""
        for group, learning_rate in zip(self.optimizer.param_groups, learning_rates, strict=True):
            group["lr"] = learning_rate
        if self.objective.is_shared:
            self._add_up_gradients()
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
            # The optimiser writes to these tensors, and the file's pages are not its own.
            states.setdefault(int(index), {})[name] = tensor.clone()
        for position, parameter in enumerate(self._parameters()):
            parameter.copy_(states[position].pop("value"))
        self.optimizer.load_state_dict({**self.optimizer.state_dict(), "state": states})

    def _parameters(self) -> list[Tensor]:
        return [parameter for group in self.optimizer.param_groups for parameter in group["params"]]
