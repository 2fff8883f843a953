"""Divides each row by its root mean square, and multiplies it by a weight. No gradient."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from . import library
from .kernel import Draw, Kernel, floats, require


def _reference(inputs: Tensor, weight: Tensor, epsilon: float) -> Tensor:
    return functional.rms_norm(inputs, inputs.shape[-1:], weight, epsilon)


def _compiled(inputs: Tensor, weight: Tensor, epsilon: float) -> Tensor:
    inputs = floats(inputs)
    outputs = torch.empty_like(inputs)
    sizes = (inputs.numel() // len(weight), len(weight))
    library.call("rms_norm", inputs, floats(weight), outputs, *sizes, float(epsilon))
    return outputs


def _check(inputs: Tensor, weight: Tensor, epsilon: float) -> bool:
    require(weight.shape == inputs.shape[-1:], "rmsNorm takes a weight for each column.")
    return inputs.dtype == torch.float32


def _examples(draw: Draw) -> list[tuple[Any, ...]]:
    return [(draw(3, 70), draw(70), 0.01)]


rms_norm = Kernel("rmsNorm", _reference, _compiled, _examples, _check)
