"""RoPE, which pairs feature i with feature i + head_dim / 2. It has no gradient.

`heads` is samples x heads x positions x head_dim. The cosines and sines are positions x head_dim.
"""

from typing import Any

import torch
from torch import Tensor

from . import library
from .generated.arguments import Rope
from .kernel import Draw, Kernel, require
from .operands import floats, heads_of


def _reference(heads: Tensor, cosines: Tensor, sines: Tensor) -> Tensor:
    first, second = heads.chunk(2, dim=-1)
    return heads * cosines + torch.cat((-second, first), dim=-1) * sines


def _compiled(heads: Tensor, cosines: Tensor, sines: Tensor) -> Tensor:
    samples, count, positions, head_dim = heads.shape
    outputs = heads.new_empty((samples, positions, count, head_dim), dtype=torch.float32)
    arguments = Rope(
        inputs=heads_of(heads.float()),
        cosines=floats(cosines),
        sines=floats(sines),
        outputs=outputs,
        samples=samples,
        heads=count,
        positions=positions,
        head_dim=head_dim,
    )
    library.call(arguments)
    return outputs.transpose(1, 2)


def _check(heads: Tensor, cosines: Tensor, sines: Tensor) -> bool:
    require(
        heads.dim() == 4
        and heads.shape[3] % 2 == 0
        and cosines.shape == sines.shape == heads.shape[2:],
        "RoPE takes an even head dimension, and cosines and sines of positions x head_dim.",
    )
    return True


def _examples(draw: Draw) -> list[tuple[Any, ...]]:
    return [(draw(2, 5, 3, 38).transpose(1, 2), draw(5, 38), draw(5, 38))]


rope = Kernel("rotary", _reference, _compiled, _examples, _check)
