"""Gives a 16-bit model FP32 logits. BF16 rounds a logit of 20 by up to 0.06, which shows in KL."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..linear import fp32_product
from ..native.operands import HALF_TYPES


class _Logits(torch.autograd.Function):
    """PyTorch's product with a wider output has no gradient."""

    @staticmethod
    def forward(context: Any, states: Tensor, weight: Tensor) -> Tensor:
        context.save_for_backward(states, weight)
        return fp32_product(states, weight.T)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (states, weight), (needs_states, needs_weight) = (
            context.saved_tensors,
            context.needs_input_grad,
        )
        gradient = gradients[0].to(weight.dtype)
        return (
            gradient @ weight if needs_states else None,
            gradient.T @ states if needs_weight else None,
        )


def _logits(head: Any, states: Tensor) -> Tensor:
    weight = head.weight
    rows = states.reshape(-1, weight.shape[1]).to(weight.dtype)
    logits: Tensor = _Logits.apply(rows, weight)  # type: ignore[no-untyped-call]
    logits = logits.view(*states.shape[:-1], -1)
    return logits if head.bias is None else logits + head.bias


def widen_logits(model: Any) -> None:
    head = model.get_output_embeddings()
    if type(head) is not nn.Linear or "forward" in vars(head):
        return
    # The weights are listed, because reading one by name would load it if it is offloaded.
    if all(weight.dtype in HALF_TYPES for weight in head.parameters()):
        vars(head)["forward"] = partial(_logits, head)
