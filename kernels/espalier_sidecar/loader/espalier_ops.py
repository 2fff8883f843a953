"""The operations that a stored program may use. None of them reaches beyond its operands."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .espalier_constants import CODES_PER_RUN

Op = Callable[..., Any]

DTYPES = {
    "F64": torch.float64,
    "F32": torch.float32,
    "F16": torch.float16,
    "BF16": torch.bfloat16,
    "F8_E4M3": torch.float8_e4m3fn,
    "I64": torch.int64,
    "I32": torch.int32,
    "I16": torch.int16,
    "I8": torch.int8,
    "U8": torch.uint8,
    "BOOL": torch.bool,
}


def _in_runs(rows: Tensor, length: int) -> Tensor:
    padded = functional.pad(rows, (0, -rows.shape[-1] % length))
    return torch.unflatten(padded, -1, (-1, length))


def pack_bits(codes: Tensor, bits: int) -> Tensor:
    """Packs each row of unsigned codes into bytes, lowest bit first, with no gap between codes."""
    runs = _in_runs(codes.to(torch.uint8), CODES_PER_RUN)
    packed = runs.new_zeros((*runs.shape[:-1], bits))
    for index in range(CODES_PER_RUN):
        byte, shift = divmod(index * bits, 8)
        packed[..., byte] |= runs[..., index] << shift
        if shift + bits > 8:
            packed[..., byte + 1] |= runs[..., index] >> (8 - shift)
    row_bytes = (codes.shape[-1] * bits + 7) // 8
    return packed.flatten(-2)[..., :row_bytes]


def unpack_bits(packed: Tensor, bits: int, count: int) -> Tensor:
    """Reads the first `count` codes of each row that `pack_bits` wrote."""
    runs = _in_runs(packed, bits)
    columns = []
    for index in range(CODES_PER_RUN):
        byte, shift = divmod(index * bits, 8)
        code = runs[..., byte] >> shift
        if shift + bits > 8:
            code = code | (runs[..., byte + 1] << (8 - shift))
        columns.append(code)
    codes = torch.stack(columns, dim=-1) & ((1 << bits) - 1)
    return codes.flatten(-2)[..., :count]


def _reinterpret(tensor: Tensor, dtype: str) -> Tensor:
    # PyTorch wants the last stride to be 1 even where that axis has one entry.
    return tensor.flatten().view(DTYPES[dtype]).view(*tensor.shape[:-1], -1)


def _bucketize(values: Tensor, boundaries: list[float]) -> Tensor:
    return torch.bucketize(values.contiguous(), values.new_tensor(boundaries), out_int32=True)


def _look_up(indices: Tensor, table: list[float]) -> Tensor:
    values = torch.tensor(table, dtype=torch.float32, device=indices.device)
    return values.index_select(0, indices.flatten().int()).view(indices.shape)


PURE_OPS: dict[str, Op] = {
    # Arithmetic
    "add": torch.add,
    "sub": torch.sub,
    "mul": torch.mul,
    "div": torch.div,
    "pow": torch.pow,
    "neg": torch.neg,
    "abs": torch.abs,
    "exp": torch.exp,
    "log": torch.log,
    "sqrt": torch.sqrt,
    "tanh": torch.tanh,
    "gelu": functional.gelu,
    "round": torch.round,
    "floor": torch.floor,
    "maximum": torch.maximum,
    "clamp": torch.clamp,
    "equal": torch.eq,
    "less": torch.lt,
    "isFinite": torch.isfinite,
    "where": torch.where,
    "bitAnd": torch.bitwise_and,
    "bitOr": torch.bitwise_or,
    "shiftLeft": torch.bitwise_left_shift,
    "shiftRight": torch.bitwise_right_shift,
    "bucketize": _bucketize,
    "lookUp": _look_up,
    # Reductions
    "sum": torch.sum,
    "mean": torch.mean,
    "max": torch.amax,
    "min": torch.amin,
    "norm": lambda tensor, dim: torch.linalg.vector_norm(tensor, dim=dim),
    "cumulativeSum": torch.cumsum,
    "softmax": torch.softmax,
    "topK": torch.topk,
    # Linear algebra
    "matmul": torch.matmul,
    "einsum": torch.einsum,
    "svd": lambda matrix: torch.linalg.svd(matrix, full_matrices=False),
    "convolve": lambda images, kernels, bias: functional.conv2d(
        images, kernels, bias, padding="same"
    ),
    # Shapes and indices
    "pixelShuffle": functional.pixel_shuffle,
    "reshape": torch.reshape,
    "flatten": torch.flatten,
    "unflatten": torch.unflatten,
    "unsqueeze": torch.unsqueeze,
    "transpose": torch.transpose,
    "permute": torch.permute,
    "contiguous": torch.Tensor.contiguous,
    "narrow": torch.narrow,
    "select": torch.select,
    "pad": functional.pad,
    "stack": torch.stack,
    "concatenate": torch.cat,
    "repeatEach": torch.repeat_interleave,
    "indexSelect": torch.index_select,
    "gather": torch.gather,
    "takeAlong": lambda tensor, dim, indices: torch.take_along_dim(tensor, indices, dim),
    "oneHot": functional.one_hot,
    "onesLike": torch.ones_like,
    # Types and storage
    "cast": lambda tensor, dtype: tensor.to(DTYPES[dtype]),
    "castLike": lambda tensor, like: tensor.to(like.dtype),
    "reinterpret": _reinterpret,
    "packBits": pack_bits,
    "unpackBits": unpack_bits,
    "tuple": tuple,
    "item": lambda values, index: values[index],
}
