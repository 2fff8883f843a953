"""Causal attention, with the queries at the last of the keys' positions. No gradient.

It takes samples x heads x positions x depth, and gives samples x positions x heads x depth.
Neighbouring query heads may share a head of keys and values.
"""

from typing import Any

import torch
from torch import Tensor

from . import library
from .kernel import Draw, Kernel, require, strided

# The CUDA form keeps a query in registers.
MAX_DEPTH = 256


def _reference(queries: Tensor, keys: Tensor, values: Tensor, scaling: float) -> Tensor:
    sharing = queries.shape[1] // keys.shape[1]
    scores = queries @ keys.repeat_interleave(sharing, 1).mT * scaling
    is_seen = torch.ones_like(scores, dtype=torch.bool).tril(keys.shape[2] - queries.shape[2])
    weights = scores.where(is_seen, -torch.inf).softmax(-1)
    return (weights @ values.repeat_interleave(sharing, 1)).transpose(1, 2)


def _compiled(queries: Tensor, keys: Tensor, values: Tensor, scaling: float) -> Tensor:
    samples, heads, count, depth = queries.shape
    outputs = queries.new_empty((samples, count, heads, depth), dtype=torch.float32)
    sizes = (samples, heads, keys.shape[1], count, keys.shape[2], depth)
    tensors = map(strided, (queries, keys, values))
    library.call("attention", *tensors, outputs, *sizes, float(scaling))
    return outputs


def _check(queries: Tensor, keys: Tensor, values: Tensor, scaling: float) -> bool:
    samples, heads, count, depth = queries.shape
    require(
        keys.shape == values.shape == (samples, *keys.shape[1:3], depth)
        and heads % keys.shape[1] == 0
        and count <= keys.shape[2],
        "The queries, keys and values do not fit each other.",
    )
    return depth <= MAX_DEPTH


def _examples(draw: Draw) -> list[tuple[Any, ...]]:
    return [(draw(1, 3, 4, 40).transpose(1, 2), draw(1, 2, 19, 40), draw(1, 2, 19, 40), 0.2)]


attention = Kernel("attention", _reference, _compiled, _examples, _check)
