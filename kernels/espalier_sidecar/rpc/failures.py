"""Turns a call's exception into a gRPC status."""

import logging
import os

import torch

from ..errors import (
    CancelledError,
    Failure,
    InputError,
    RankFailedError,
    UnknownHandleError,
    is_out_of_memory,
    is_out_of_space,
)

# A status travels in a header, and headers are small.
MAX_STATUS_CHARACTERS = 1500


def _exit_if_poisoned(device: torch.device) -> None:
    """After an illegal access or a device assert, every later CUDA call of the process fails."""
    try:
        torch.get_device_module(device).synchronize()
    except RuntimeError:
        logging.exception("The device can no longer be used, so the sidecar starts afresh.")
        os._exit(1)


def failure_of(device: torch.device, error: BaseException) -> Failure:
    if isinstance(error, RankFailedError):
        return error.failure
    if isinstance(error, CancelledError):
        return Failure("CANCELLED", "Cancelled.")
    _exit_if_poisoned(device)
    if isinstance(error, InputError):
        return Failure("INVALID_ARGUMENT", str(error)[:MAX_STATUS_CHARACTERS])
    if isinstance(error, UnknownHandleError):
        return Failure("NOT_FOUND", str(error))
    if is_out_of_memory(error):
        return Failure("RESOURCE_EXHAUSTED", "The device ran out of memory.")
    if is_out_of_space(error):
        return Failure("DATA_LOSS", "The disk is full.")
    logging.error("A call failed.", exc_info=error)
    return Failure("INTERNAL", f"{type(error).__name__}: {error}"[:MAX_STATUS_CHARACTERS])
