"""Fits `scale * level + offset` to each group of values along the last axis.

Each start is a scale and an offset. A round gives every value its nearest level, and then refits
the two by weighted least squares. The start that ends with the least weighted squared error wins,
and the first wins a tie. A scale keeps its sign, and an offset is at most 0.

`values` is ... x rows x groups x length, and `importance` is matrices x groups x length. The result
has each group's scale and offset along its last axis.
"""

from typing import Any

import torch
from torch import Tensor

from . import library
from .generated.arguments import FitGroups
from .kernel import Draw, Kernel, require
from .operands import floats

# Where the levels' variance is below this share of their mean square, they are all the same.
LEAST_VARIANCE = 1e-4


def _is_uniform(levels: list[int]) -> bool:
    return levels[-1] - levels[0] == len(levels) - 1


def _nearest(scaled: Tensor, levels: list[int]) -> Tensor:
    if _is_uniform(levels):
        return scaled.round().clamp(levels[0], levels[-1])
    table = scaled.new_tensor(levels)
    return table[torch.bucketize(scaled, (table[1:] + table[:-1]) / 2)]


def _refitted(
    x: Tensor, q: Tensor, h: Tensor, old: tuple[Tensor, Tensor], has_offset: bool
) -> tuple[Tensor, Tensor]:
    def total(terms: Tensor | float) -> Tensor:
        return (h * terms).sum(-1, keepdim=True)

    scale, offset = total(q * x) / total(q * q), torch.zeros_like(old[1])
    if has_offset:
        determinant = total(1.0) * total(q * q) - total(q) ** 2
        free_scale = (total(1.0) * total(q * x) - total(q) * total(x)) / determinant
        free_offset = (total(x) - free_scale * total(q)) / total(1.0)
        is_varied = determinant > LEAST_VARIANCE * total(1.0) * total(q * q)
        is_free = is_varied & (free_offset < 0)
        scale = torch.where(is_free, free_scale, torch.where(is_varied, scale, 0.0))
        offset = torch.where(is_free, free_offset, offset)
    is_usable = scale / old[0] > 0
    return torch.where(is_usable, scale, old[0]), torch.where(is_usable, offset, old[1])


def _reference(
    values: Tensor,
    importance: Tensor,
    scales: Tensor,
    offsets: Tensor | None,
    levels: list[int],
    rounds: int,
) -> Tensor:
    h = importance.reshape(*values.shape[:-3], 1, *values.shape[-2:])
    best = values.new_zeros((*values.shape[:-1], 2))
    least_error = values.new_full((*values.shape[:-1], 1), torch.inf)
    for start in range(scales.shape[-1]):
        scale = scales[..., start, None]
        offset = torch.zeros_like(scale) if offsets is None else offsets[..., start, None]
        for _ in range(rounds):
            q = _nearest((values - offset) / scale, levels)
            scale, offset = _refitted(values, q, h, (scale, offset), offsets is not None)
        fitted = _nearest((values - offset) / scale, levels) * scale + offset
        error = (h * (fitted - values) ** 2).sum(-1, keepdim=True)
        is_better = (error < least_error) | (start == 0)
        best = torch.where(is_better, torch.cat([scale, offset], -1), best)
        least_error = torch.where(is_better, error, least_error)
    return best


def _compiled(
    values: Tensor,
    importance: Tensor,
    scales: Tensor,
    offsets: Tensor | None,
    levels: list[int],
    rounds: int,
) -> Tensor:
    rows, groups, length = values.shape[-3:]
    best = values.new_empty((*values.shape[:-1], 2), dtype=torch.float32)
    arguments = FitGroups(
        values=floats(values),
        importance=floats(importance),
        scales=floats(scales),
        offsets=None if offsets is None else floats(offsets),
        levels=None if _is_uniform(levels) else best.new_tensor(levels),
        best=best,
        groups=best.numel() // 2,
        groups_per_row=groups,
        groups_per_matrix=rows * groups,
        length=length,
        starts=scales.shape[-1],
        level_count=len(levels),
        low=levels[0],
        high=levels[-1],
        rounds=rounds,
    )
    library.call(arguments)
    return best


def _check(
    values: Tensor,
    importance: Tensor,
    scales: Tensor,
    offsets: Tensor | None,
    levels: list[int],
    rounds: int,
) -> bool:
    rows = values.shape[-3]
    require(importance.numel() * rows == values.numel(), "Each input needs one importance.")
    require(scales.shape[:-1] == values.shape[:-1], "Each group needs its starts.")
    require(scales.shape[-1] > 0 and len(levels) > 1, "A fit needs a start and two levels.")
    require(offsets is None or offsets.shape == scales.shape, "Each start needs one offset.")
    return True


def _examples(draw: Draw) -> list[tuple[Any, ...]]:
    values, importance = draw(2, 3, 2, 19), draw(2, 2, 19).abs() + 0.1
    scales = draw(2, 3, 2, 35)
    return [
        (values, importance, scales, None, [-9, -4, -1, 2, 7], 1),
        (values, importance, scales.abs(), -draw(2, 3, 2, 35).abs(), [0, 1, 2, 3], 2),
    ]


fit_groups = Kernel("fitGroups", _reference, _compiled, _examples, _check)
