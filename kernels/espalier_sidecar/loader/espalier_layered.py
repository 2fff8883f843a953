"""A layered checkpoint: a base's unchanged weight files, and one file of adapters or deltas."""

from collections.abc import Mapping
from typing import Any

from safetensors.torch import load_file
from torch import Tensor, nn
from transformers import GenerationConfig
from transformers.utils import SAFE_WEIGHTS_NAME
from transformers.utils.hub import cached_file

from .espalier_constants import PLAIN_BASE
from .espalier_encoded import encode_weight, set_product
from .espalier_ops import PURE_OPS
from .espalier_program import Program

BASE_VARIANT = "base"
# The arguments of `from_pretrained` that say where a file is.
LOOKUP_OPTIONS = ("cache_dir", "local_files_only", "proxies", "revision", "subfolder", "token")


def is_layered(config: Any) -> bool:
    return "base" in (getattr(config, "espalier", None) or {})


def own_generation_config(path: Any, config: Any, lookup: Mapping[str, Any]) -> Any:
    """A fine-tune may stop at other tokens than its base does."""
    try:
        return GenerationConfig.from_pretrained(path, **lookup)
    except OSError:
        return GenerationConfig.from_model_config(config)


def _add_parts(
    module: Any, name: str, decoder: Program, parts: list[str], own: dict[str, Tensor]
) -> None:
    if name in module._parameters:
        own[PLAIN_BASE] = module._parameters[name].data
        encode_weight(module, name, decoder, {})
    for part, tensor in own.items():
        module.register_buffer(f"{name}_{part}", tensor.to(module.dtype_marker.device))
    module.decoders[name] = (decoder, parts)


def _replace_tensors(model: nn.Module, tensors: Mapping[str, Tensor]) -> None:
    for site, stock in [*model.named_parameters(), *model.named_buffers()]:
        # An empty tensor is only there to keep the stock class from loading the file.
        if site in tensors and tensors[site].numel() > 0:
            stock.data = tensors[site].to(stock).view_as(stock)


def lay_over(model: Any, path: Any, lookup: Mapping[str, Any]) -> None:
    """Turns a loaded base into the whole model, which then saves as one that is not layered."""
    changes = {name: value for name, value in model.config.espalier.items() if name != "base"}
    tensors = load_file(str(cached_file(path, SAFE_WEIGHTS_NAME, **lookup)))
    decoders = [Program(description, PURE_OPS) for description in changes["decoders"]]
    for site, weight in changes["encoded"].items():
        keys = {part: f"{site}_{part}" for part in weight["parts"]}
        if own := {part: tensors.pop(key) for part, key in keys.items() if key in tensors}:
            owner, _, name = site.rpartition(".")
            module = model.get_submodule(owner)
            _add_parts(module, name, decoders[weight["decoder"]], [*keys], own)
            set_product(module, name, weight, decoders)
    _replace_tensors(model, tensors)
    model.config.espalier = changes
    # Saving would undo these conversions, and split an expert tensor's parts by expert.
    model._weight_conversions = []
