"""The two ways to put a checkpoint into its stock class: whole, or paged."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .errors import InputError, is_out_of_memory
from .generated import sidecar_pb2 as proto
from .loader.espalier_program import Program
from .loader.modeling_espalier import compressed_class, owner_of, prepared_rate
from .paging import Load, PagedParameters, Pager
from .weight_files import closing_files


@dataclass(frozen=True)
class StoredWeight:
    shape: tuple[int, ...]
    # Gives each slab to the op `write`, with the row that it starts at.
    program: Program

    def read(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        # It may be read first while generating, and used later for a gradient.
        with torch.inference_mode(False), torch.no_grad(), closing_files():
            weight = torch.empty(self.shape, dtype=dtype, device=device)

            def write(slab: Tensor, start: int) -> None:
                (weight[start : start + len(slab)] if self.shape else weight).copy_(slab)

            self.program.run(write=write)
        return weight


def _implementations(model_class: Any) -> dict[str, str | None]:
    """Named here, because a config could name code on the hub."""
    attention = "sdpa" if model_class._supports_sdpa else "eager"
    return {"attn_implementation": attention, "experts_implementation": None}


def _refusing_bad_input(build: Callable[[], Any]) -> Any:
    try:
        return build()
    except Exception as error:
        if is_out_of_memory(error):
            raise
        raise InputError(f"transformers cannot load the model: {error}") from error


def _refuse_misfits(names: Sequence[str]) -> None:
    if names:
        raise InputError(
            f"The weights do not match config.json: {len(names)} tensors are missing or have "
            f"another shape, such as {min(names)}. Save the model again with save_pretrained."
        )


def open_whole(request: proto.OpenModelRequest, device: torch.device, cpu_type: torch.dtype) -> Any:
    model_class = compressed_class(request.architecture)
    module, loading = _refusing_bad_input(
        lambda: model_class.from_pretrained(
            request.folder,
            pruning_rate=request.pruning_rate,
            dtype=cpu_type if device.type == "cpu" else "auto",
            use_safetensors=True,
            local_files_only=True,
            ignore_mismatched_sizes=True,
            output_loading_info=True,
            **_implementations(model_class),
        )
    )
    _refuse_misfits([*loading["missing_keys"], *(name for name, *_ in loading["mismatched_keys"])])
    return module.to(device)


def _skeleton(request: proto.OpenModelRequest, device: torch.device) -> Any:
    model_class = compressed_class(request.architecture)
    config = model_class.config_class.from_pretrained(request.folder, local_files_only=True)
    if request.pruning_rate:
        config.espalier = prepared_rate(config, request.pruning_rate)["changes"]
    if changes := getattr(config, "espalier", None):
        # The weights' programs decode them.
        changes["encoded"] = {}
        changes.pop("base", None)
    dtype = config.dtype if device.type != "cpu" and config.dtype else torch.float32
    with torch.device("meta"):
        return model_class._from_config(config, dtype=dtype, **_implementations(model_class))


def _fill_buffers(model: Any, weights: Mapping[str, StoredWeight], device: torch.device) -> None:
    for site, buffer in list(model.named_buffers()):
        module, name = owner_of(model, site)
        if name not in module._non_persistent_buffers_set:
            setattr(module, name, weights[site].read(torch.float32, device))
        else:
            setattr(module, name, torch.empty_like(buffer, device=device))
    for module in model.modules():
        if module._non_persistent_buffers_set:
            model._init_weights(module)


def open_paged(
    request: proto.OpenModelRequest,
    device: torch.device,
    weights: Mapping[str, StoredWeight],
    pager: Pager,
    page_of: Callable[[str], Hashable],
) -> Any:
    model = _refusing_bad_input(partial(_skeleton, request, device))
    # A tied weight is listed once, under its first name.
    sites = {id(parameter): site for site, parameter in model.named_parameters()}
    needed = {
        site: tensor.shape
        for site, tensor in model.state_dict(keep_vars=True).items()
        if sites.get(id(tensor), site) == site
    }
    _refuse_misfits(
        [
            site
            for site, shape in needed.items()
            if site not in weights or weights[site].shape != shape
        ]
    )
    _fill_buffers(model, weights, device)

    def loader(site: str, dtype: torch.dtype) -> Load:
        def read() -> nn.Parameter:
            return nn.Parameter(weights[site].read(dtype, device), requires_grad=False)

        key = (request.folder, request.pruning_rate, site)
        return partial(pager.weight, page_of(site), key, read)

    for module in model.modules():
        placeholders, loads = dict(module._parameters), {}
        for name, parameter in module.named_parameters(recurse=False):
            loads[name] = loader(sites[id(parameter)], parameter.dtype)
            # It takes no memory, and would show in any result that it entered.
            blank = torch.full((), torch.nan, dtype=parameter.dtype, device=device)
            placeholders[name] = nn.Parameter(blank.expand(parameter.shape), requires_grad=False)
        module._parameters = PagedParameters(placeholders, loads)
    return model
