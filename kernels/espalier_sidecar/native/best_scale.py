"""Searches the step of a rounding grid for each group of values along the last axis.

The steps tried are `scale * t / tries` for t = 1..tries. The best has the least sum of
|value - step * clip(round(value / step), low, high)| ^ power; the smaller step wins a tie.
`scale`, `low` and `high` have one entry for each group.
"""

from typing import Any

import torch
from torch import Tensor

from . import library
from .kernel import Draw, Kernel, floats, per_group


def _reference(
    values: Tensor, scale: Tensor, low: Tensor, high: Tensor, power: float, tries: int
) -> Tensor:
    # In units of the widest step, so that high powers of small errors do not underflow.
    units = values / scale
    least_error = torch.full_like(scale, torch.inf)
    best_share = torch.ones_like(scale)
    for attempt in range(1, tries + 1):
        share = attempt / tries
        restored = (units / share).round_().clamp_(low, high).mul_(share)
        error = restored.sub_(units).abs_().pow_(power).sum(-1, keepdim=True)
        best_share = torch.where(error < least_error, share, best_share)
        least_error = torch.minimum(error, least_error)
    return scale * best_share


def _compiled(
    values: Tensor, scale: Tensor, low: Tensor, high: Tensor, power: float, tries: int
) -> Tensor:
    grid = [per_group(part, values) for part in (scale, low, high)]
    best = torch.empty_like(grid[0])
    sizes = (best.numel(), values.shape[-1], int(tries))
    library.call("best_scale", floats(values), *grid, best, *sizes, float(power))
    return best


def _examples(draw: Draw) -> list[tuple[Any, ...]]:
    values = draw(5, 37)
    scale = values.abs().amax(-1, keepdim=True) / 3
    low, high = torch.full_like(scale, -4), torch.full_like(scale, 3)
    return [(values, scale, low, high, power, 40) for power in (2, 2.4)]


best_scale = Kernel("bestScale", _reference, _compiled, _examples)
