"""GPTQ as its paper states it: a Hessian and a column loop for each matrix, in FP32."""

import time
from collections import defaultdict
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from .setup import DEVICE, load_on_device

GROUP, HIGH, DAMPING = 128, 7, 0.01


def _quantize(weight: Tensor, H: Tensor) -> None:
    W = weight.float()
    H.diagonal().add_(DAMPING * H.diagonal().mean() + 1e-9)
    Hinv = torch.linalg.cholesky(torch.cholesky_inverse(torch.linalg.cholesky(H)), upper=True)
    for start in range(0, W.shape[1], GROUP):
        block, factors = W[:, start : start + GROUP], Hinv[start : start + GROUP]
        scale = (block.abs().amax(1) / HIGH).clamp(min=1e-12)
        errors = torch.empty_like(block)
        for j in range(block.shape[1]):
            q = (block[:, j] / scale).round().clamp(-HIGH - 1, HIGH) * scale
            errors[:, j] = (block[:, j] - q) / factors[j, start + j]
            block[:, j:] -= torch.outer(errors[:, j], factors[j, start + j : start + GROUP])
        W[:, start + GROUP :] -= errors @ factors[:, start + GROUP :]
    weight.copy_(W)


class Gptq:
    def __init__(self) -> None:
        self._weights: dict[object, Tensor] = {}
        self._hessians: dict[object, Any] = defaultdict(float)

    def _add(self, key: object, weight: Tensor, inputs: Tensor) -> None:
        rows = inputs.flatten(0, -2).float()
        self._weights[key] = weight
        self._hessians[key] += rows.T @ rows

    def _see_linear(self, name: str, module: Any, arguments: tuple[Tensor, ...]) -> None:
        self._add(name, module.weight, arguments[0])

    def _see_experts(self, name: str, module: Any, arguments: tuple[Tensor, ...]) -> None:
        hidden, chosen, _ = arguments
        for expert, gate_up in enumerate(module.gate_up_proj):
            rows = hidden[(chosen == expert).any(-1)]
            gate, up = functional.linear(rows, gate_up).chunk(2, dim=-1)
            self._add((name, "gate_up", expert), gate_up, rows)
            self._add((name, "down", expert), module.down_proj[expert], functional.silu(gate) * up)

    @torch.no_grad()
    def run(self, folder: str, samples: list[list[int]]) -> float:
        """Gives the seconds. One pass measures every layer, which spares the usual second one."""
        started = time.perf_counter()
        body = load_on_device(folder).base_model
        for name, module in body.named_modules():
            if isinstance(module, nn.Linear):
                module.register_forward_pre_hook(partial(self._see_linear, name))
            elif hasattr(module, "gate_up_proj"):
                module.register_forward_pre_hook(partial(self._see_experts, name))
        for batch in torch.tensor(samples, device=DEVICE).split(8):
            body(batch, use_cache=False)
        for key, weight in self._weights.items():
            _quantize(weight, self._hessians.pop(key))
        torch.get_device_module(DEVICE).synchronize()
        return time.perf_counter() - started
