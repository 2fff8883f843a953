"""Prepares the tensors and the nested structs that several kernels take."""

import torch
from torch import Tensor

from . import library
from .generated.arguments import Heads, Product

HALF_TYPES = (torch.float16, torch.bfloat16)


def floats(tensor: Tensor) -> Tensor:
    return tensor.float().contiguous()


def takes_dtype(dtype: torch.dtype) -> bool:
    """The CUDA forms read a KV cache and experts in 16 bits. A CPU runs models in FP32."""
    return dtype == torch.float32 or (dtype in HALF_TYPES and library.form() == library.CUDA)


def readable(tensor: Tensor) -> Tensor:
    return tensor if takes_dtype(tensor.dtype) else tensor.float()


def indices(tensor: Tensor) -> Tensor:
    return tensor.long().contiguous()


def contiguous_or_none(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else tensor.contiguous()


def per_group(values: Tensor, groups: Tensor) -> Tensor:
    """Gives one FP32 value for each run along the last axis of `groups`."""
    return floats(values.expand(*groups.shape[:-1], 1))


def heads_of(tensor: Tensor) -> Heads:
    """Describes samples x heads x positions x head_dim, without a copy where that is possible."""
    values = readable(tensor if tensor.stride(-1) == 1 else tensor.contiguous())
    sample_stride, head_stride, position_stride, _ = values.stride()
    return Heads(
        values=values,
        type=values.dtype,
        sample_stride=sample_stride,
        head_stride=head_stride,
        position_stride=position_stride,
    )


def new_product(inputs: Tensor, rows: int) -> tuple[Product, Tensor]:
    """Describes rows of inputs times a matrix, and gives the FP32 tensor that the kernel fills."""
    tokens, width = inputs.shape
    outputs = inputs.new_empty((tokens, rows), dtype=torch.float32)
    product = Product(inputs=floats(inputs), outputs=outputs, tokens=tokens, rows=rows, width=width)
    return product, outputs
