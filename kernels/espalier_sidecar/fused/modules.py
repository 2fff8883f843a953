"""Fused replacements for the forward passes of modules.

A name says little about what a class of another family does, so a fused module is used only
once it has given the stock module's result.
"""

from collections.abc import Callable
from contextlib import ExitStack
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers.pytorch_utils import Conv1D

from ..linear import linear, needs_gradient
from ..native.experts import experts
from ..native.kernel import Draw
from ..native.operands import takes_dtype
from ..native.rms_norm import rms_norm
from ..native.routing import routing
from ..native.self_check import agree, as_tensors, normal_draws

# On a GPU, PyTorch's grouped product uses tensor cores, and suits all but a few tokens.
MOST_SLOTS_ON_GPU = 64


def _stock(module: Any, *args: Any) -> Any:
    return type(module).forward(module, *args)


def _linear(module: Any, inputs: Tensor) -> Tensor:
    return linear(inputs, module.weight, module.bias)


def _conv1d(module: Any, inputs: Tensor) -> Tensor:
    return linear(inputs, module.weight.T, module.bias)


def _rms_norm(module: Any, hidden: Tensor) -> Tensor:
    form = rms_norm.reference if needs_gradient(hidden, module.weight) else rms_norm
    return form(hidden, module.weight, module.variance_epsilon)


def _gelu(_module: Any, inputs: Tensor) -> Tensor:
    return functional.gelu(inputs, approximate="tanh")


def _router(module: Any, hidden: Tensor) -> Any:
    weight = module.weight
    if not routing.is_compiled or needs_gradient(hidden, weight):
        return _stock(module, hidden)
    logits = linear(hidden.reshape(-1, weight.shape[1]), weight)
    weights, chosen = routing(logits, module.top_k)
    if module.norm_topk_prob:
        weights = weights / weights.sum(dim=-1, keepdim=True)
    return logits, weights.to(logits.dtype), chosen


def _experts(module: Any, hidden: Tensor, chosen: Tensor, weights: Tensor) -> Any:
    suits = takes_dtype(hidden.dtype) and (hidden.is_cpu or chosen.numel() <= MOST_SLOTS_ON_GPU)
    if suits and experts.is_compiled:
        gate_up, down = module.gate_up_proj, module.down_proj
        if not needs_gradient(hidden, weights, gate_up, down):
            return experts(hidden, chosen, weights, gate_up, down)
    return _stock(module, hidden, chosen, weights)


def _states(module: Any, draw: Draw) -> tuple[Tensor, ...]:
    return (draw(3, module.weight.shape[-1]),)


def _routed_states(module: Any, draw: Draw) -> tuple[Tensor, ...]:
    weights, chosen = draw(3, module.num_experts).topk(1)
    # The inputs are so large that any limit on the activations shows.
    return 100 * draw(3, module.hidden_dim), chosen, weights


@dataclass(frozen=True)
class FusedModule:
    forward: Callable[..., Any]
    # Gives arguments on which to compare the fused and the stock module.
    example: Callable[[Any, Draw], tuple[Tensor, ...]]


BY_CLASS: dict[type, Callable[..., Any]] = {nn.Linear: _linear, Conv1D: _conv1d}
BY_ENDING = {
    "RMSNorm": FusedModule(_rms_norm, _states),
    "NewGELUActivation": FusedModule(_gelu, lambda _, draw: (3 * draw(64),)),
    "TopKRouter": FusedModule(_router, _states),
    "Experts": FusedModule(_experts, _routed_states),
}


@torch.no_grad()
def _proven_forward(module: nn.Module, device: torch.device) -> Callable[..., Any] | None:
    for ending, fused in BY_ENDING.items():
        if not type(module).__name__.endswith(ending):
            continue
        if any(weight.dtype != torch.float32 for weight in module.parameters()):
            # In 16 bits, rounding errors would hide a real difference.
            module = deepcopy(module).float()
        try:
            example = fused.example(module, normal_draws(device))
            results = fused.forward(module, *example), _stock(module, *example)
        except (AttributeError, IndexError, TypeError, ValueError, RuntimeError):
            return None
        return fused.forward if agree(*map(as_tensors, results)) else None
    return None


def fuse_modules(model: nn.Module, device: torch.device, undo: ExitStack) -> None:
    forwards: dict[object, Callable[..., Any] | None] = {}
    for module in model.modules():
        # Fusing would decode the weights that such a module multiplies by as they are stored.
        if vars(module).get("products") or "forward" in vars(module):
            continue
        # Modules of one class may be set up differently, such as a norm with no weight.
        kind = (type(module), *(name for name, _ in module.named_parameters(recurse=False)))
        if kind not in forwards:
            forwards[kind] = BY_CLASS.get(type(module)) or _proven_forward(module, device)
        if forward := forwards[kind]:
            vars(module)["forward"] = partial(forward, module)
            undo.callback(delattr, module, "forward")
