"""How far rows of logits are from a reference's rows.

With p the reference's softmax and q the other's, each row gives five values: the sum of
min(p, q); KL(p || q); -log q[target]; -log p[target]; and 1 if they share a top token.
Gradients flow from the second and third to `logits`.
"""

from typing import Any

import torch
from torch import Tensor

from . import library
from .kernel import Draw, Kernel, floats, require

FIGURES = 5
# The kernel adds what the backward pass needs: the largest logit and the normaliser, twice over.
COLUMNS = FIGURES + 4


def _reference(logits: Tensor, reference: Tensor, targets: Tensor) -> tuple[Tensor, ...]:
    dtype = torch.promote_types(logits.dtype, torch.float32)
    log_q = logits.log_softmax(-1, dtype=dtype)
    log_p = reference.detach().log_softmax(-1, dtype=dtype)
    p = log_p.exp()
    is_top = logits == logits.amax(-1, keepdim=True)
    is_reference_top = reference == reference.amax(-1, keepdim=True)
    return (
        torch.minimum(p, log_q.detach().exp()).sum(-1),
        torch.where(p > 0, p * (log_p - log_q), 0).sum(-1),
        -log_q.gather(-1, targets[:, None])[:, 0],
        -log_p.gather(-1, targets[:, None])[:, 0],
        (is_top & is_reference_top).any(-1).to(dtype),
    )


class _Divergence(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, logits: Tensor, reference: Tensor, targets: Tensor
    ) -> tuple[Tensor, ...]:
        table = logits.new_empty((len(logits), COLUMNS))
        library.call("divergence", logits, reference, targets, table, *logits.shape)
        figures = tuple(table[:, column].clone() for column in range(FIGURES))
        overlap, _, _, reference_nll, same_top = figures
        context.mark_non_differentiable(overlap, reference_nll, same_top)
        context.save_for_backward(logits, reference, targets, table)
        return figures

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        logits = context.saved_tensors[0]
        by_kl, by_nll = gradients[1].contiguous(), gradients[2].contiguous()
        result = torch.empty_like(logits)
        forward = (*context.saved_tensors, *logits.shape)
        library.call("divergence_backward", *forward, by_kl, by_nll, result)
        return result, None, None


def _compiled(logits: Tensor, reference: Tensor, targets: Tensor) -> tuple[Tensor, ...]:
    figures: tuple[Tensor, ...] = _Divergence.apply(  # type: ignore[no-untyped-call]
        floats(logits), floats(reference), targets.long().contiguous()
    )
    return figures


def _check(logits: Tensor, reference: Tensor, targets: Tensor) -> bool:
    require(
        logits.dim() == 2 and reference.shape == logits.shape and targets.shape == logits.shape[:1],
        "divergence takes two matrices of one shape, and a target for each row.",
    )
    # A GPU is not made to wait for this. Its kernel gives a NaN for such a target.
    if targets.is_cpu:
        ids = targets.numpy()
        is_inside = ((ids >= 0) & (ids < logits.shape[1])).all()
        require(bool(is_inside), "A target lies outside the vocabulary.")
    return True


def _examples(draw: Draw) -> list[tuple[Any, ...]]:
    reference = 3 * draw(3, 1031)
    logits = reference + draw(3, 1031) / 4
    return [(logits.requires_grad_(), reference, reference.argmax(-1))]


divergence = Kernel("divergence", _reference, _compiled, _examples, _check)
