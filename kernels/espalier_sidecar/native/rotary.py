"""Rotary position embedding, which pairs feature i with feature i + depth / 2. No gradient.

`heads` are samples x heads x positions x depth, and the tables positions x depth.
"""

from typing import Any

import torch
from torch import Tensor

from . import library
from .kernel import Draw, Kernel, floats, require, strided


def _reference(heads: Tensor, cosines: Tensor, sines: Tensor) -> Tensor:
    first, second = heads.chunk(2, dim=-1)
    return heads * cosines + torch.cat((-second, first), dim=-1) * sines


def _compiled(heads: Tensor, cosines: Tensor, sines: Tensor) -> Tensor:
    samples, count, positions, depth = heads.shape
    outputs = heads.new_empty((samples, positions, count, depth), dtype=torch.float32)
    library.call("rotary", strided(heads), floats(cosines), floats(sines), outputs, *heads.shape)
    return outputs.transpose(1, 2)


def _check(heads: Tensor, cosines: Tensor, sines: Tensor) -> bool:
    require(
        heads.dim() == 4
        and heads.shape[3] % 2 == 0
        and cosines.shape == sines.shape == heads.shape[2:],
        "rotary takes heads of an even depth, and tables of positions x depth.",
    )
    return True


def _examples(draw: Draw) -> list[tuple[Any, ...]]:
    return [(draw(2, 5, 3, 38).transpose(1, 2), draw(5, 38), draw(5, 38))]


rotary = Kernel("rotary", _reference, _compiled, _examples, _check)
