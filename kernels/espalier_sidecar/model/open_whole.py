"""Loads a whole checkpoint into its stock class, by `from_pretrained`."""

from typing import Any

import torch

from ..generated import sidecar_pb2 as proto
from ..loader.modeling_espalier import compressed_class
from .stock_class import (
    implementations,
    refuse_mismatches,
    refusing_bad_input,
    runs_as_stored,
    without_extra_outputs,
)


def _from_pretrained(folder: str, architecture: str, **options: Any) -> Any:
    model_class = compressed_class(architecture)
    module, loading = refusing_bad_input(
        lambda: model_class.from_pretrained(
            folder,
            use_safetensors=True,
            local_files_only=True,
            ignore_mismatched_sizes=True,
            output_loading_info=True,
            **implementations(model_class),
            **options,
        )
    )
    refuse_mismatches(
        [*loading["missing_keys"], *(name for name, *_ in loading["mismatched_keys"])]
    )
    return without_extra_outputs(module)


def open_whole(request: proto.OpenModelRequest, device: torch.device, cpu_type: torch.dtype) -> Any:
    dtype = "auto" if runs_as_stored(device) else cpu_type
    options = {"pruning_rate": request.pruning_rate, "dtype": dtype}
    return _from_pretrained(request.folder, request.architecture, **options).to(device)


def open_by_default(folder: str, architecture: str, device: torch.device) -> Any:
    """Loads a folder in the dtype that a user gets, and with none of the sidecar's kernels."""
    return _from_pretrained(folder, architecture).to(device)
