"""The largest values of each row's softmax, in falling order, and their positions. No gradient."""

from typing import Any

import torch
from torch import Tensor

from . import library
from .kernel import Draw, Kernel, floats, require


def _reference(logits: Tensor, top_k: int) -> tuple[Tensor, Tensor]:
    weights, chosen = logits.softmax(-1).topk(top_k)
    return weights, chosen


def _compiled(logits: Tensor, top_k: int) -> tuple[Tensor, Tensor]:
    weights = logits.new_empty((len(logits), top_k), dtype=torch.float32)
    chosen = torch.empty_like(weights, dtype=torch.int64)
    library.call("routing", floats(logits), weights, chosen, *logits.shape, top_k)
    return weights, chosen


def _check(logits: Tensor, top_k: int) -> bool:
    require(
        logits.dim() == 2 and 0 < top_k <= logits.shape[1],
        "routing takes a matrix with at least top-k columns.",
    )
    return True


def _examples(draw: Draw) -> list[tuple[Any, ...]]:
    return [(draw(19, 37), 4)]


routing = Kernel("routing", _reference, _compiled, _examples, _check)
