"""Computes `inputs @ weight.T + bias`, by the quickest of PyTorch's own ops.

In FP32 on x86 PyTorch calls MKL, which leaves AVX-512 unused on AMD's processors. oneDNN ships
with PyTorch too, and is twice as fast there. With only AVX2, oneDNN is quicker for a weight that is
stored by rows, and slower for one by columns.
"""

import platform
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .usage import count_kernel

_HAS_ONEDNN = torch.backends.mkldnn.is_available() and platform.machine() == "x86_64"
_HAS_AVX512 = torch.backends.cpu.get_cpu_capability() == "AVX512"
# Below this many multiplications, oneDNN takes longer to start than the product does.
_LEAST_WORK = 1 << 21


def _product(inputs: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    # oneDNN reads a weight by rows or by columns, and falls to a far slower path for other strides.
    if not weight.T.is_contiguous():
        weight = weight.contiguous()
    elif not _HAS_AVX512:
        return functional.linear(inputs, weight, bias)
    count_kernel("matmul", "onednn")
    product: Tensor = torch.ops.mkldnn._linear_pointwise(inputs, weight, bias, "none", [], "")
    return product


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, inputs: Tensor, weight: Tensor) -> Tensor:
        needs_inputs, needs_weight = context.needs_input_grad
        context.save_for_backward(
            inputs if needs_weight else None, weight if needs_inputs else None
        )
        context.is_by_rows = weight.is_contiguous()
        return _product(inputs, weight)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (inputs, weight), (gradient,) = context.saved_tensors, gradients
        grad_inputs = None if weight is None else _product(gradient, weight.T)
        if inputs is None:
            return grad_inputs, None
        # The gradient has the weight's own layout, so that nothing need transpose it later.
        if context.is_by_rows:
            return grad_inputs, _product(gradient.T, inputs.T)
        return grad_inputs, _product(inputs.T, gradient.T).T


def needs_gradient(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any(one is not None and one.requires_grad for one in tensors)


def is_plain_fp32(*tensors: Tensor) -> bool:
    """Says whether a kernel that has no gradient and takes only FP32 may read these tensors."""
    return all(one.dtype == torch.float32 for one in tensors) and not needs_gradient(*tensors)


def linear(inputs: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    suits_onednn = (
        _HAS_ONEDNN
        and inputs.is_cpu
        and inputs.dtype == weight.dtype == torch.float32
        and inputs.numel() * len(weight) >= _LEAST_WORK
        and not torch.is_autocast_enabled("cpu")
    )
    if not suits_onednn:
        return functional.linear(inputs, weight, bias)
    if not needs_gradient(inputs, weight, bias):
        return _product(inputs, weight, bias)
    rows: Tensor = _Linear.apply(inputs.reshape(-1, weight.shape[1]), weight)  # type: ignore[no-untyped-call]
    outputs = rows.view(*inputs.shape[:-1], -1)
    return outputs if bias is None else outputs + bias


def matmul(left: Tensor, right: Tensor) -> Tensor:
    return linear(left, right.T) if left.dim() == right.dim() == 2 else torch.matmul(left, right)


def chosen_matmul(inputs: Tensor, matrices: Tensor, choices: Tensor) -> Tensor:
    """Multiplies each row by the out x in matrix that it chose. A choice of -1 gives zeros."""
    outputs = inputs.new_zeros((len(inputs), matrices.shape[1]))
    for choice in sorted(set(choices.tolist()) - {-1}):
        rows = choices == choice
        outputs[rows] = linear(inputs[rows], matrices[choice].to(inputs.dtype))
    return outputs


def fp32_product(left: Tensor, right: Tensor) -> Tensor:
    """Multiplies matrices, or batches of them. On a GPU, 16-bit ones go through tensor cores."""
    if left.is_cpu or left.dtype == torch.float32:
        return left.float() @ right.float()
    multiply = torch.mm if left.dim() == 2 else torch.bmm
    return multiply(left, right, out_dtype=torch.float32)
