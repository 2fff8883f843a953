"""Gives freed memory back to the system."""

import ctypes

import torch


def trim_heap() -> None:
    """glibc keeps the gaps in its heap, which would add up over a model's blocks."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def return_free_memory() -> None:
    trim_heap()
    torch.cuda.empty_cache()
