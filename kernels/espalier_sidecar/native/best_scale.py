"""Searches the step of a rounding grid for each group of values along the last axis.

The steps tried are `scale * t / tries` for t = 1..tries. The best has the least sum of
|value - step * clip(round(value / step), low, high)| ^ power; the smaller step wins a tie.
`scale`, `low` and `high` have one entry for each group.
"""

import torch
from torch import Tensor

from . import library


def best_scale_reference(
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


def best_scale(
    values: Tensor, scale: Tensor, low: Tensor, high: Tensor, power: float, tries: int
) -> Tensor:
    if not values.is_cpu:
        return best_scale_reference(values, scale, low, high, power, tries)
    one_per_group = (*values.shape[:-1], 1)
    grid = [part.float().expand(one_per_group).contiguous() for part in (scale, low, high)]
    best = torch.empty(one_per_group, dtype=torch.float32)
    sizes = (best.numel(), values.shape[-1], tries)
    library.call("best_scale", values.float().contiguous(), *grid, best, *sizes, float(power))
    return best
