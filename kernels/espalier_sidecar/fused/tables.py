"""Keeps an FP32 model's embedding and output head in the 16 bits that they were stored in."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..native.half_matvec import HALF_TYPES, half_matvec


def _embed(module: Any, tokens: Tensor) -> Tensor:
    rows: Tensor = module.weight[tokens]
    return rows.float()


def _project(module: Any, states: Tensor) -> Tensor:
    return half_matvec(states, module.weight)


def _exact_half(weight: Tensor) -> Tensor | None:
    halves = (weight.to(dtype) for dtype in HALF_TYPES)
    return next((half for half in halves if torch.equal(half.float(), weight)), None)


def narrow_tables(model: Any) -> None:
    embedding, head = model.get_input_embeddings(), model.get_output_embeddings()
    if type(embedding) is not nn.Embedding or type(head) is not nn.Linear or head.bias is not None:
        return
    if head.weight.dtype != torch.float32:
        return
    for module, forward in ((embedding, _embed), (head, _project)):
        # Tied tables are one parameter, which the first turn has narrowed for both.
        if module.weight.dtype == torch.float32:
            half = _exact_half(module.weight)
            if half is None:
                continue
            module.weight.data = half
        vars(module)["forward"] = partial(forward, module)
