"""Calls into the compiled kernels."""

import ctypes
import os
import struct
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

CPU_FORMS_BEST_FIRST = ("avx512", "avx2", "portable")
REFERENCE = "reference"
CUDA = "cuda"


@dataclass(frozen=True)
class Strided:
    """A tensor that goes to a kernel with the strides of all its axes but the last."""

    tensor: Tensor


Argument = Tensor | Strided | int | float | bytes | None

_WHOLE, _REAL = struct.Struct("q"), struct.Struct("d")

_library: ctypes.CDLL
_form = REFERENCE
_device = torch.device("cpu")


def _load_for_cpu(path: Path, asked: str | None) -> None:
    global _library, _form
    _library = ctypes.CDLL(str(path))
    usable = [name for name in CPU_FORMS_BEST_FIRST if _library.espalier_supports(name.encode())]
    _form = asked or usable[0]
    if _form not in usable:
        choices = ", ".join([*usable, REFERENCE])
        raise SystemExit(f"ESPALIER_KERNELS is {_form!r}, but this machine runs only {choices}.")


def load(device: torch.device, cpu_path: Path, cuda_path: Path | None) -> list[str]:
    """Picks the best form for the device, unless ESPALIER_KERNELS names one. Gives warnings."""
    global _library, _form, _device
    _device = device
    asked = os.environ.get("ESPALIER_KERNELS")
    if asked == REFERENCE:
        return []

    problem = "they are not built. Put nvcc on the PATH, or set ESPALIER_CUDA_KERNELS"
    if cuda_path:
        try:
            library = ctypes.CDLL(str(cuda_path))
            library.espalier_cuda_error.restype = ctypes.c_char_p
        except (OSError, AttributeError) as error:
            problem = str(error)
        else:
            if (device.type == "cpu") == hasattr(library, "espalier_cuda_is_simulated"):
                _library, _form = library, CUDA
                return []
    if device.type == "cpu":
        _load_for_cpu(cpu_path, asked)
        return []
    return [f"PyTorch's slower ops stand in for the CUDA kernels: {problem}."]


def form() -> str:
    return _form


def _address(tensor: Tensor, is_laid_out: bool) -> int:
    if not is_laid_out or tensor.device.type != _device.type:
        raise ValueError(f"A kernel takes contiguous tensors on the {_device.type} device.")
    return tensor.data_ptr()


def pack(arguments: tuple[Argument, ...]) -> bytes:
    """Lays the arguments out as the kernel's struct in arguments.h. Bytes are laid out already."""
    packed: list[bytes] = []
    for value in arguments:
        if isinstance(value, Tensor):
            packed.append(_WHOLE.pack(_address(value, value.is_contiguous())))
        elif isinstance(value, Strided):
            *strides, last = value.tensor.stride()
            address = _address(value.tensor, last == 1 or value.tensor.shape[-1] == 1)
            packed += map(_WHOLE.pack, [address, *strides])
        elif isinstance(value, bytes):
            packed.append(value)
        else:
            packed.append((_REAL if isinstance(value, float) else _WHOLE).pack(value or 0))
    return b"".join(packed)


def call(kernel: str, *arguments: Argument) -> None:
    function = getattr(_library, f"espalier_{kernel}_{_form}")
    if _form != CUDA:
        function(pack(arguments), ctypes.c_int64(torch.get_num_threads()))
        return
    stream = torch.cuda.current_stream(_device).cuda_stream if _device.type == "cuda" else None
    function(pack(arguments), ctypes.c_void_p(stream))
    if error := _library.espalier_cuda_error():
        raise RuntimeError(f"The CUDA kernel {kernel} could not run: {error.decode()}")
