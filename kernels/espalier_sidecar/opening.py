"""Puts a checkpoint into its stock class: by `from_pretrained`, or by a program for each weight."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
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
    stays: bool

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


def refusing_bad_input(build: Callable[[], Any], deed: str = "load") -> Any:
    try:
        return build()
    except Exception as error:
        if is_out_of_memory(error):
            raise
        raise InputError(f"transformers cannot {deed} the model: {error}") from error


def _refuse_misfits(names: Sequence[str]) -> None:
    if names:
        raise InputError(
            f"The weights do not match config.json: {len(names)} tensors are missing or have "
            f"another shape, such as {min(names)}. Save the model again with save_pretrained."
        )


def _without_extra_outputs(model: Any) -> Any:
    """A config may ask for them, as after training with a load-balancing loss."""
    for config in (model.config, model.config.get_text_config()):
        for name in ("output_router_logits", "output_hidden_states", "output_attentions"):
            if getattr(config, name, False):
                setattr(config, name, False)
        config.return_dict = True
    return model


def open_whole(request: proto.OpenModelRequest, device: torch.device, cpu_type: torch.dtype) -> Any:
    model_class = compressed_class(request.architecture)
    module, loading = refusing_bad_input(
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
    return _without_extra_outputs(module).to(device)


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
        if name in module._non_persistent_buffers_set:
            setattr(module, name, torch.empty_like(buffer, device=device))
        elif site in weights:
            dtype = torch.float32 if buffer.is_floating_point() else buffer.dtype
            setattr(module, name, weights[site].read(dtype, device))
    # Computes the buffers that no file holds. The parameters have no values yet, so it is quick.
    for buffer in (model.get_buffer(site) for site, _ in model.named_buffers() if site in weights):
        buffer._is_hf_initialized = True
    model.initialize_weights()


def open_by_programs(
    request: proto.OpenModelRequest,
    device: torch.device,
    weights: Mapping[str, StoredWeight],
    pager: Pager,
    page_of: Callable[[str], Hashable],
) -> Any:
    model = _without_extra_outputs(refusing_bad_input(partial(_skeleton, request, device)))
    tensors = model.state_dict(keep_vars=True)
    # A tied weight is read under the first of its names that has a program.
    sites = {id(tensor): site for site, tensor in reversed(tensors.items()) if site in weights}
    # The towers beside a wrapper's language model never run on text, and may have other names.
    is_wrapper = model.config.get_text_config() is not model.config
    text = request.blocks[0].module.rsplit(".", 2)[0] if is_wrapper else ""
    _refuse_misfits(
        [
            site
            for site, tensor in tensors.items()
            if site.startswith(text)
            and (id(tensor) not in sites or weights[sites[id(tensor)]].shape != tensor.shape)
        ]
    )
    _fill_buffers(model, weights, device)

    @cache
    def loader(site: str, dtype: torch.dtype) -> Load:
        def read() -> nn.Parameter:
            return nn.Parameter(weights[site].read(dtype, device), requires_grad=False)

        if weights[site].stays:
            return cache(read)
        key = (request.folder, request.pruning_rate, site)
        return partial(pager.weight, page_of(site), key, read)

    for module in model.modules():
        placeholders, loads = dict(module._parameters), {}
        for name, parameter in module.named_parameters(recurse=False):
            if id(parameter) in sites:
                loads[name] = loader(sites[id(parameter)], parameter.dtype)
            # It takes no memory, and would show in any result that it entered.
            blank = torch.full((), torch.nan, dtype=parameter.dtype, device=device)
            placeholders[name] = nn.Parameter(blank.expand(parameter.shape), requires_grad=False)
        module._parameters = PagedParameters(placeholders, loads)
    return model
