"""Puts groups of values, given in grid steps along the last axis, on their grids.

The result is `scale * (clip(round(steps), low, high) - zero)`, with one scale and zero point for
each group. Gradients reach `steps` and `scale`: rounding passes them, and clipping blocks them.
"""

from typing import Any

import torch
from torch import Tensor

from . import library
from .kernel import Draw, Kernel, floats, per_group


def _reference(steps: Tensor, scale: Tensor, zero: Tensor, low: float, high: float) -> Tensor:
    # Clipping the values first keeps an infinite one from cancelling into a NaN.
    near = steps.clamp(low - 1, high + 1)
    rounded = near.detach().round() + (near - near.detach())
    return (rounded.clamp(low, high) - zero.detach()) * scale


class _Rounding(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, steps: Tensor, scale: Tensor, zero: Tensor, low: float, high: float
    ) -> Tensor:
        context.save_for_backward(steps, scale, zero)
        context.grid = (scale.numel(), steps.shape[-1], float(low), float(high))
        values = torch.empty_like(steps)
        library.call("rounding", steps, scale, zero, *context.grid, values)
        return values

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, None, None, None]:
        steps, scale, zero = context.saved_tensors
        results = (torch.empty_like(steps), torch.empty_like(scale))
        grid = (steps, scale, zero, *context.grid)
        library.call("rounding_backward", *grid, floats(gradients[0]), *results)
        return *results, None, None, None


def _compiled(steps: Tensor, scale: Tensor, zero: Tensor, low: float, high: float) -> Tensor:
    values: Tensor = _Rounding.apply(  # type: ignore[no-untyped-call]
        floats(steps), per_group(scale, steps), per_group(zero, steps), low, high
    )
    return values


def _examples(draw: Draw) -> list[tuple[Any, ...]]:
    steps, scale = (3 * draw(5, 37)).requires_grad_(), draw(5, 1).abs().requires_grad_()
    return [(steps, scale, draw(5, 1).round(), -4, 3)]


rounding = Kernel("rounding", _reference, _compiled, _examples)
