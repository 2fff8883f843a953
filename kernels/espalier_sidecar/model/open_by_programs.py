"""Builds the stock class with no weights. A program reads each weight when it is first used."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor, nn

from ..generated import sidecar_pb2 as proto
from ..loader.espalier_program import Program
from ..loader.modeling_espalier import compressed_class, owner_of, prepared_rate
from ..shards import Shards
from ..weight_files import closing_files
from .offloading import Load, OffloadedParameters, Offloader, WeightGroup
from .stock_class import (
    implementations,
    refuse_mismatches,
    refusing_bad_input,
    runs_as_stored,
    without_extra_outputs,
)


@dataclass(frozen=True)
class StoredWeight:
    shape: tuple[int, ...]
    # The program gives each chunk to the op `write`, with the chunk's first row.
    program: Program
    stays: bool
    # Where the ranks keep their shares of the weight, if it is sharded.
    shards: Shards | None

    def read(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        # A weight may be read first while generating, and used later for a gradient.
        with torch.inference_mode(False), torch.no_grad(), closing_files():
            weight = torch.empty(self.shape, dtype=dtype, device=device)

            def write(chunk: Tensor, start: int) -> None:
                (weight[start : start + len(chunk)] if self.shape else weight).copy_(chunk)

            self.program.run(write=write)
        return weight


def _skeleton(request: proto.OpenModelRequest, device: torch.device) -> Any:
    model_class = compressed_class(request.architecture)
    config = model_class.config_class.from_pretrained(request.folder, local_files_only=True)
    if request.pruning_rate:
        config.espalier = prepared_rate(config, request.pruning_rate)["changes"]
    if changes := getattr(config, "espalier", None):
        # Each weight's own program decodes it, so the loader must not.
        changes["encoded"] = {}
        changes.pop("base", None)
    dtype = config.dtype if runs_as_stored(device) and config.dtype else torch.float32
    with torch.device("meta"):
        return model_class._from_config(config, dtype=dtype, **implementations(model_class))


def _fill_buffers(model: Any, weights: Mapping[str, StoredWeight], device: torch.device) -> None:
    for path, buffer in list(model.named_buffers()):
        module, name = owner_of(model, path)
        if name in module._non_persistent_buffers_set:
            setattr(module, name, torch.empty_like(buffer, device=device))
        elif path in weights:
            dtype = torch.float32 if buffer.is_floating_point() else buffer.dtype
            setattr(module, name, weights[path].read(dtype, device))
    # Computes the buffers that no file holds. The parameters have no values yet, so this is quick.
    for buffer in (model.get_buffer(path) for path, _ in model.named_buffers() if path in weights):
        buffer._is_hf_initialized = True
    model.initialize_weights()


def open_by_programs(
    request: proto.OpenModelRequest,
    device: torch.device,
    weights: Mapping[str, StoredWeight],
    offloader: Offloader,
    group_of: Callable[[str], WeightGroup],
) -> Any:
    model = without_extra_outputs(refusing_bad_input(partial(_skeleton, request, device)))
    tensors = model.state_dict(keep_vars=True)
    # A tied weight is read under the first of its names that has a program.
    paths = {id(tensor): path for path, tensor in reversed(tensors.items()) if path in weights}
    # The towers beside a wrapper's language model never run on text, and may have other names.
    is_wrapper = model.config.get_text_config() is not model.config
    text = request.blocks[0].module.rsplit(".", 2)[0] if is_wrapper else ""
    refuse_mismatches(
        [
            path
            for path, tensor in tensors.items()
            if path.startswith(text)
            and (id(tensor) not in paths or weights[paths[id(tensor)]].shape != tensor.shape)
        ]
    )
    _fill_buffers(model, weights, device)

    @cache
    def loader(path: str, dtype: torch.dtype) -> Load:
        stored, key = weights[path], f"{request.folder} {request.pruning_rate} {path}"
        read: Callable[[], Tensor] = partial(stored.read, dtype, device)
        if stored.stays:
            return cache(lambda: nn.Parameter(read(), requires_grad=False))
        if stored.shards:
            read = partial(stored.shards.whole, key, read)
        return partial(offloader.weight, group_of(path), key, read)

    for module in model.modules():
        placeholders, loads = dict(module._parameters), {}
        for name, parameter in module.named_parameters(recurse=False):
            if id(parameter) in paths:
                loads[name] = loader(paths[id(parameter)], parameter.dtype)
            # A placeholder takes no memory, and would show in any result that it entered.
            blank = torch.full((), torch.nan, dtype=parameter.dtype, device=device)
            placeholders[name] = nn.Parameter(blank.expand(parameter.shape), requires_grad=False)
        module._parameters = OffloadedParameters(placeholders, loads)
    return model
