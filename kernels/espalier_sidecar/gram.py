"""Gram matrices of activations, in a number of ops that does not depend on the number of experts.

A half Gram matrix, added to its transpose, is `rows.T @ rows`. It is always FP32.
"""

import torch
from torch import Tensor
from torch.nn import functional

from .linear import fp32_product, matmul
from .loader.espalier_experts import is_aligned

# Narrower strips would spare more of the product, and do the rest more slowly.
_STRIP = 256


def _by_strips(rows: Tensor, counts: Tensor | None) -> Tensor:
    """On a CPU, strips of the lower triangle take half the work of the whole product."""
    width = rows.shape[1]
    half = rows.new_zeros((1 if counts is None else len(counts), width, width))
    ends = None if counts is None else counts.cumsum(0, dtype=torch.int32)
    columns = rows.T.contiguous() if ends is None else rows.T
    for start in range(0, width, _STRIP):
        end = start + _STRIP
        half[:, start:end, :end] = (
            matmul(columns[start:end], columns[:end].T)
            if ends is None
            else functional.grouped_mm(columns[start:end], rows[:, :end], offs=ends)
        )
        half[:, start:end, start:end] /= 2
    return half


def _by_tiles(rows: Tensor, counts: Tensor) -> Tensor:
    """Pads each group to whole tiles of the mean group's length, and multiplies all as a batch.

    However the rows are routed, there are at most twice as many tiles as groups. So no size depends
    on the routing, and the host need not wait to learn it.
    """
    groups, (length, width) = len(counts), rows.shape
    tile = length // groups + 1
    tiles = (counts + tile - 1) // tile
    shifts = tile * (tiles.cumsum(0) - tiles) - (counts.cumsum(0) - counts)
    places = torch.arange(length, device=rows.device)
    places += shifts.repeat_interleave(counts, output_size=length)
    padded = rows.new_zeros((2 * groups * tile, width)).index_copy_(0, places, rows)
    padded = padded.view(2 * groups, tile, width)

    numbers = torch.arange(2 * groups, device=rows.device)
    # The spare tiles are all zero, and go to the last group.
    owners = torch.searchsorted(tiles.cumsum(0), numbers, right=True).clamp(max=groups - 1)
    half = rows.new_zeros((groups, width, width), dtype=torch.float32)
    return half.index_add_(0, owners, fp32_product(padded.mT, padded)).div_(2)


def half_gram(rows: Tensor) -> Tensor:
    if rows.is_cpu:
        return _by_strips(rows.float(), None)[0]
    return fp32_product(rows.T, rows).div_(2)


def half_grams(rows: Tensor, counts: Tensor) -> Tensor:
    """Gives a matrix for each group of consecutive rows, where the groups have these lengths."""
    if len(counts) == 1:
        return half_gram(rows)[None]
    if rows.is_cpu and rows.dtype == torch.float32 and is_aligned(rows):
        return _by_strips(rows, counts)
    return _by_tiles(rows, counts)
