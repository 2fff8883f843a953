"""Calls into the compiled C++ kernels."""

import ctypes
import os
from pathlib import Path

import torch
from torch import Tensor

_library: ctypes.CDLL
_form: str

FORMS_BEST_FIRST = ("avx512", "avx2", "portable")


def load(path: Path) -> None:
    """Picks the widest form that this processor runs, unless ESPALIER_KERNELS names one."""
    global _library, _form
    _library = ctypes.CDLL(str(path))
    usable = [name for name in FORMS_BEST_FIRST if _library.espalier_supports(name.encode())]
    _form = os.environ.get("ESPALIER_KERNELS") or usable[0]
    if _form not in usable:
        raise SystemExit(f"ESPALIER_KERNELS is {_form!r}, but this machine runs only {usable}.")


def form() -> str:
    return _form


def _argument(value: Tensor | int | float) -> object:
    if isinstance(value, Tensor):
        if not value.is_contiguous() or not value.is_cpu:
            raise ValueError("A kernel takes contiguous tensors on the CPU.")
        return ctypes.c_void_p(value.data_ptr())
    return ctypes.c_int64(value) if isinstance(value, int) else ctypes.c_float(value)


def call(kernel: str, *arguments: Tensor | int | float) -> None:
    function = getattr(_library, f"espalier_{kernel}_{_form}")
    function.restype = None
    function(*map(_argument, (*arguments, torch.get_num_threads())))
