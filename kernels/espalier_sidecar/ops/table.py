"""The op table for a worker's programs: the loader's pure ops, and those that need the sidecar."""

import time
from functools import partial
from typing import Any

import torch
from safetensors.torch import save_file
from torch import Tensor
from torch.nn import functional

from ..gram import half_gram, half_grams
from ..handles import Handles
from ..linear import chosen_matmul, matmul
from ..loader.espalier_ops import DTYPES, PURE_OPS, Op
from ..model.model import Model
from ..model.sequential import SequentialPass
from ..native.paired_tensor import PairedTensor
from ..native.table import KERNELS
from ..ranks import group
from ..shards import Shards
from ..weight_files import closing_files, read_rows, read_tensor
from ..wire import pure_program
from .clusters import k_means, nearest_centres, nearest_chain
from .error_feedback import feed_errors_forward


class _StraightThrough(torch.autograd.Function):
    """Gives `value`, and hands its gradient to `source` unchanged."""

    @staticmethod
    def forward(_context: Any, _source: Tensor, value: Tensor) -> Tensor:
        return value

    @staticmethod
    def backward(_context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return gradients[0], None


def _run_pure(description: str, names: list[str], tensors: list[Tensor]) -> Any:
    return pure_program(description).run(dict(zip(names, tensors, strict=True)))[0]


def _take_rows(matrices: Tensor, indices: Tensor) -> Tensor:
    firsts = torch.arange(len(matrices), device=indices.device)[:, None] * matrices.shape[1]
    rows = matrices.flatten(0, 1).contiguous().index_select(0, (firsts + indices).flatten())
    return rows.view(len(matrices), -1, matrices.shape[2])


def _gradient(output: Tensor, parameter: Tensor) -> Tensor:
    return torch.autograd.grad(output, parameter, retain_graph=True)[0]


def _assign(held: Tensor, value: Tensor) -> Tensor:
    held.detach().copy_(value)
    return held.new_zeros(())


def _freeze(tensor: Tensor, path: str) -> Tensor:
    if group.is_leader:
        save_file({"value": tensor.contiguous().cpu()}, path)
    return tensor.new_zeros(())


def op_table(handles: Handles, shards: Shards, device: torch.device) -> dict[str, Op]:
    def read_frozen(path: str) -> Tensor:
        with closing_files():
            return read_tensor(path, "value").to(device)

    def uniform(shape: list[int], seed: int) -> Tensor:
        # The values are drawn on the CPU, so that a seed means the same on every device.
        generator = torch.Generator().manual_seed(seed)
        return torch.rand(shape, generator=generator, device="cpu").to(device)

    def clock() -> Tensor:
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return torch.tensor(time.perf_counter(), dtype=torch.float64, device=device)

    return {
        **PURE_OPS,
        **{kernel.name: kernel for kernel in KERNELS},
        **{f"{kernel.name}Reference": kernel.reference for kernel in KERNELS},
        "matmul": matmul,
        "chosenMatmul": chosen_matmul,
        "countEach": lambda values, classes: torch.bincount(values, minlength=classes),
        "shape": lambda tensor: torch.tensor(tensor.shape, device=device),
        "arcSine": torch.asin,
        "argMax": torch.argmax,
        "argSort": lambda tensor: torch.argsort(tensor, stable=True),
        "diagonal": lambda matrices: torch.diagonal(matrices, dim1=-2, dim2=-1),
        "asDiagonal": torch.diag_embed,
        "cholesky": torch.linalg.cholesky_ex,
        "choleskyInverse": torch.cholesky_inverse,
        "eigh": torch.linalg.eigh,
        "qr": torch.linalg.qr,
        "halfGram": half_gram,
        "halfGrams": half_grams,
        "takeRows": _take_rows,
        "runPure": _run_pure,
        "feedErrorsForward": feed_errors_forward,
        "kMeans": k_means,
        "nearestCentres": nearest_centres,
        "nearestChain": nearest_chain,
        "silu": functional.silu,
        "reshapeLike": lambda rows, like: rows.reshape(*like.shape[:-1], -1),
        "constant": lambda values, dtype: torch.tensor(values, dtype=DTYPES[dtype], device=device),
        "zeros": lambda shape, dtype: torch.zeros(shape, dtype=DTYPES[dtype], device=device),
        "uniform": uniform,
        "handle": lambda handle: handles.get(handle, Tensor),
        "freeze": _freeze,
        "frozen": lambda path: shards.whole(path, partial(read_frozen, path)),
        "assign": _assign,
        "clock": clock,
        "parameter": lambda model, name: handles.get(model, Model).parameter(name),
        "pairedTensor": PairedTensor,
        "heldPairedTensor": lambda handle: handles.get(handle, PairedTensor),
        "passStates": lambda handle: handles.get(handle, SequentialPass).real_states(),
        "read": lambda path, name: read_tensor(path, name).to(device),
        "readRows": lambda *place: read_rows(*place).to(device),
        "detach": torch.detach,
        "straightThrough": _StraightThrough.apply,
        "gradient": _gradient,
        "crossEntropy": lambda logits, ids: functional.cross_entropy(logits, ids, reduction="none"),
    }
