from functools import partial
from typing import Any

import torch
from torch import Tensor

from .overlap import Overlap
from .setup import DEVICE


def _renumber(kept: Tensor, _module: Any, arguments: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    hidden, chosen, weights = arguments
    return hidden, kept[chosen], weights


class Pruning:
    """Scores a candidate by the stock forward pass, with some rows left out of each router."""

    def open(
        self, folder: str, layers: list[tuple[str, list[float]]], tokens: list[list[int]]
    ) -> None:
        self.overlap = Overlap()
        self.overlap.open(folder, tokens)
        self.mlps = [self.overlap.model.get_submodule(name) for name, _ in layers]
        self.routers = [mlp.gate.weight.data for mlp in self.mlps]
        scores = (torch.tensor(own, dtype=torch.float64, device=DEVICE) for _, own in layers)
        self.orders = [own.argsort(stable=True) for own in scores]

    def run_parent(self) -> None:
        self.overlap.run_parent()

    def score(self, allocation: list[int]) -> float:
        hooks = []
        for layer, mlp in enumerate(self.mlps):
            kept = self.orders[layer][allocation[layer] :]
            mlp.gate.weight.data = self.routers[layer][kept]
            hooks.append(mlp.experts.register_forward_pre_hook(partial(_renumber, kept)))
        fitness = self.overlap.of_model()
        for mlp, router, hook in zip(self.mlps, self.routers, hooks, strict=True):
            mlp.gate.weight.data = router
            hook.remove()
        return fitness
