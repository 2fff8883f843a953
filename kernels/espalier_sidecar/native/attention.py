"""Causal attention, with the queries at the last of the keys' positions. It has no gradient.

The inputs are samples x heads x positions x head_dim, and the output is samples x positions x
heads x head_dim. Neighbouring query heads may share a key and value head (GQA).
"""

from typing import Any

import torch
from torch import Tensor

from ..generated.constants import MAX_HEAD_DIM
from . import library
from .generated.arguments import Attention
from .kernel import Draw, Kernel, require
from .operands import heads_of


def _reference(queries: Tensor, keys: Tensor, values: Tensor, scaling: float) -> Tensor:
    sharing = queries.shape[1] // keys.shape[1]
    scores = queries @ keys.repeat_interleave(sharing, 1).mT * scaling
    is_seen = torch.ones_like(scores, dtype=torch.bool).tril(keys.shape[2] - queries.shape[2])
    weights = scores.where(is_seen, -torch.inf).softmax(-1)
    return (weights @ values.repeat_interleave(sharing, 1)).transpose(1, 2)


def _compiled(queries: Tensor, keys: Tensor, values: Tensor, scaling: float) -> Tensor:
    samples, heads, count, head_dim = queries.shape
    outputs = queries.new_empty((samples, count, heads, head_dim), dtype=torch.float32)
    arguments = Attention(
        queries=heads_of(queries),
        keys=heads_of(keys),
        values=heads_of(values),
        outputs=outputs,
        samples=samples,
        heads=heads,
        key_heads=keys.shape[1],
        query_count=count,
        key_count=keys.shape[2],
        head_dim=head_dim,
        scaling=scaling,
    )
    library.call(arguments)
    return outputs.to(queries.dtype)


def _check(queries: Tensor, keys: Tensor, values: Tensor, scaling: float) -> bool:
    samples, heads, count, head_dim = queries.shape
    require(
        keys.shape == values.shape == (samples, *keys.shape[1:3], head_dim)
        and heads % keys.shape[1] == 0
        and count <= keys.shape[2],
        "The queries, keys and values do not fit each other.",
    )
    return head_dim <= MAX_HEAD_DIM


def _examples(draw: Draw) -> list[tuple[Any, ...]]:
    return [(draw(1, 3, 4, 40).transpose(1, 2), draw(1, 2, 19, 40), draw(1, 2, 19, 40), 0.2)]


attention = Kernel("attention", _reference, _compiled, _examples, _check)
