"""Failures that the caller tells apart by their gRPC status."""

import errno
import os
from typing import NamedTuple

import torch


class InputError(Exception):
    """The user's files are at fault, so trying again cannot help."""


class UnknownHandleError(Exception):
    """A handle was released, or belongs to a sidecar that has since ended."""


class CancelledError(Exception):
    """The caller no longer waits for the result."""


class Failure(NamedTuple):
    # The name of a gRPC status code.
    status: str
    details: str


class RankFailedError(Exception):
    """The call has failed on another rank."""

    def __init__(self, failure: Failure) -> None:
        super().__init__(failure.details)
        self.failure = failure


def is_out_of_memory(error: BaseException) -> bool:
    """PyTorch's own exception comes only from its GPU allocator."""
    signs = (
        *("can't allocate memory", "Cannot allocate memory", "bad_alloc"),
        *("CUDA error: out of memory", "could not run: out of memory", "_STATUS_ALLOC_FAILED"),
    )
    is_plain = isinstance(error, MemoryError | torch.OutOfMemoryError)
    return is_plain or any(sign in str(error) for sign in signs)


def is_out_of_space(error: BaseException) -> bool:
    """safetensors passes on only the system's message."""
    reasons = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    return any(os.strerror(reason) in str(error) for reason in reasons)
