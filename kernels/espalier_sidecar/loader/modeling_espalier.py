"""Loads a compressed checkpoint into the stock transformers class of its family.

`config.espalier` says how the model differs from the stock one: tensors of other shapes, the
integer attributes that go with them, weights that are stored as parts beside a decoder, activation
hooks (`taps`), and routers that skip experts. A layered checkpoint is loaded as its base, and then
given its adapters or deltas. A checkpoint with prepared pruning rates is loaded whole, and then
pruned to `pruning_rate`.
"""

import re
from base64 import b64decode
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import cache, partial
from itertools import chain
from typing import Any

import torch
import transformers
from torch import Tensor, nn
from transformers.conversion_mapping import (
    get_checkpoint_conversion_mapping,
    register_checkpoint_conversion_mapping,
)

from .espalier_constants import CHECKPOINT_FORMAT, CLASS_PREFIX
from .espalier_encoded import (
    EncodedWeights,
    TiedHead,
    encode_weight,
    mix_in,
    set_product,
    shadowed,
    tie_head,
)
from .espalier_experts import SkippingExperts, reroute
from .espalier_heads import regroup, use_channel_rope
from .espalier_layered import (
    BASE_VARIANT,
    LOOKUP_OPTIONS,
    is_layered,
    lay_over,
    own_generation_config,
)
from .espalier_ops import PURE_OPS
from .espalier_program import Program
from .espalier_taps import add_stored_tap


def owner_of(model: nn.Module, site: str) -> tuple[nn.Module, str]:
    """Splits a dotted path into the module that holds its last part, and that part."""
    path, _, name = site.rpartition(".")
    return model.get_submodule(path), name


def _replace(model: nn.Module, site: str, change: Callable[[Tensor], Tensor]) -> None:
    module, name = owner_of(model, site)
    stock = {**module._parameters, **module._buffers}.get(name)
    if stock is None:
        raise ValueError(f"{site} is not a tensor of the model.")
    changed = change(stock.detach())
    setattr(module, name, nn.Parameter(changed) if name in module._parameters else changed)


def _set_attributes(model: nn.Module, attributes: Mapping[str, int]) -> None:
    for site, value in attributes.items():
        module, name = owner_of(model, site)
        if type(vars(module).get(name)) is not int:
            raise ValueError(f"{site} is not an integer attribute of the model.")
        setattr(module, name, int(value))


def prepared_rate(config: Any, rate: float) -> dict[str, Any]:
    rates = (getattr(config, "espalier", None) or {}).get("rates", {})
    for name, prepared in rates.items():
        if abs(float(name) - float(rate)) < 1e-9:
            return dict(prepared)
    known = ", ".join(rates) or "none"
    raise ValueError(f"pruning_rate={rate} is not among this model's pruning rates: {known}.")


def _cut_tensor(program: Program, stored: Tensor) -> Tensor:
    # A view would keep the whole tensor in memory.
    cut: Tensor = program.run({"values": stored})[0]
    return cut.clone(memory_format=torch.contiguous_format)


def _cut(model: Any, prepared: Mapping[str, Any]) -> None:
    changes, cuts = prepared["changes"], prepared["cuts"]
    for site, position in cuts["tensors"].items():
        _replace(model, site, partial(_cut_tensor, Program(cuts["programs"][position], PURE_OPS)))
    for site, text in prepared["biases"].items():
        bias = torch.frombuffer(bytearray(b64decode(text)), dtype=torch.float32)
        _replace(model, site, bias.to)
    _set_attributes(model, changes["attributes"])
    for site, weight in changes["encoded"].items():
        module, name = owner_of(model, site)
        decoder = Program(changes["decoders"][weight["decoder"]], PURE_OPS)
        vars(module)["decoders"][name] = (decoder, list(weight["parts"]))
    model.config.espalier = changes


def _encode(model: nn.Module, site: str, weight: dict[str, Any], programs: list[Program]) -> None:
    module, name = owner_of(model, site)
    encode_weight(module, name, programs[weight["decoder"]], weight["parts"])
    set_product(module, name, weight, programs)
    if lenders := weight.get("borrowed"):
        vars(module)["borrowed"][name] = {
            part: owner_of(model, f"{lender}_{part}") for part, lender in lenders.items()
        }


def _rebuild(model: Any, changes: dict[str, Any]) -> None:
    if changes["format"] > CHECKPOINT_FORMAT:
        raise ValueError(f"Checkpoint format {changes['format']} needs a newer loader.")

    for site, rotation in changes.get("rotations", {}).items():
        use_channel_rope(model, site, rotation)
    for site, shape in changes["shapes"].items():
        _replace(model, site, partial(Tensor.new_empty, size=shape))
    _set_attributes(model, changes["attributes"])
    for site, key_heads in changes.get("keyHeads", {}).items():
        regroup(model.get_submodule(site), key_heads)

    programs = [Program(description, PURE_OPS) for description in changes["decoders"]]
    for site, router in changes.get("routers", {}).items():
        hook = partial(reroute, programs[router["program"]])
        model.get_submodule(site).register_forward_hook(hook)
        mix_in(SkippingExperts, model.get_submodule(router["experts"]))

    for site, weight in changes["encoded"].items():
        _encode(model, site, weight, programs)

    # Other tensors may stay tied, such as the LM head's bias.
    ties = model.all_tied_weights_keys
    for site in [site for site, source in ties.items() if source in changes["encoded"]]:
        tie_head(owner_of(model, site)[0], owner_of(model, ties.pop(site))[0])
        model._tied_weights_keys = dict(ties)

    for site, tap in changes.get("taps", {}).items():
        add_stored_tap(*owner_of(model, site), programs[tap["program"]], tap["parts"])


class CompressedModel(nn.Module):
    """A mixin for a stock model class."""

    config_class: Any
    _keys_to_ignore_on_load_missing: Any
    _keys_to_ignore_on_load_unexpected: Any

    def __init__(self, config: Any) -> None:
        super().__init__(config)
        changes = getattr(config, "espalier", None)
        if is_layered(config):
            changes = config.espalier["base"]
            # If the base ties its LM head and this model does not, this model's file holds the
            # head.
            self._keys_to_ignore_on_load_missing = {
                *(self._keys_to_ignore_on_load_missing or ()),
                r"^lm_head\.weight$",
            }
        if changes is None:
            return
        _rebuild(self, changes)
        # The file holds an empty tensor under one encoded weight's name. It makes the stock class
        # fail, where it would otherwise fill the weights that it misses with random values.
        self._keys_to_ignore_on_load_unexpected = {
            *(self._keys_to_ignore_on_load_unexpected or ()),
            *(f"^{re.escape(site)}$" for site in changes["encoded"]),
        }

    def _first_float(self) -> Tensor:
        """A model whose norms have no weights has no parameter left once the rest is encoded."""
        floats = (one for one in self.parameters() if one.is_floating_point())
        markers = (one.dtype_marker for one in self.modules() if isinstance(one, EncodedWeights))
        return next(chain(floats, markers))

    @property
    def device(self) -> torch.device:
        return self._first_float().device

    @property
    def dtype(self) -> torch.dtype:
        return self._first_float().dtype

    @classmethod
    def is_custom_code(cls) -> bool:
        """transformers would give custom code none of its type's renames or computed buffers."""
        return False

    def initialize_weights(self) -> None:
        """Computes the buffers that no file holds, and draws no values for an encoded weight."""
        with ExitStack() as hidden:
            for module in self.modules():
                if isinstance(module, EncodedWeights):
                    hidden.enter_context(shadowed(module, module.outlines))
            super().initialize_weights()  # type: ignore[misc]

    @classmethod
    def from_pretrained(
        cls,
        path: Any,
        *args: Any,
        base: Any = None,
        pruning_rate: float | None = None,
        **options: Any,
    ) -> Any:
        """`base` is the base's folder, for a member of a stack whose own folder lacks it."""
        load = super().from_pretrained  # type: ignore[misc]
        lookup = {name: options[name] for name in LOOKUP_OPTIONS if name in options}
        config = options.get("config")
        if not isinstance(config, transformers.PreTrainedConfig):
            config = cls.config_class.from_pretrained(config or path, **lookup)
        if pruning_rate:
            prepared = prepared_rate(config, pruning_rate)
            whole = load(path, *args, **options)
            _cut(whole[0] if isinstance(whole, tuple) else whole, prepared)
            return whole
        if not is_layered(config):
            return load(path, *args, **options)

        if base and options.get("generation_config") is None:
            options["generation_config"] = own_generation_config(path, config, lookup)
        where = {"config": config} if base else {"variant": BASE_VARIANT}
        loaded = load(base or path, *args, **{**options, **where})
        lay_over(loaded[0] if isinstance(loaded, tuple) else loaded, path, lookup)
        return loaded

    def save_pretrained(self, *args: Any, **options: Any) -> None:
        """Saves under in-memory names: splitting fused experts would misshape their parts."""
        options.setdefault("save_original_format", False)
        super().save_pretrained(*args, **options)  # type: ignore[misc]

    def decode_weights(self) -> "CompressedModel":
        """Decodes every weight now and for good: faster to run, and as large as a dense model."""
        # Borrowers go first, while the parts that they read are still there.
        for module in sorted(self.modules(), key=lambda one: not vars(one).get("borrowed")):
            if isinstance(module, EncodedWeights):
                module.decode_permanently()
        for module in self.modules():
            if isinstance(module, TiedHead):
                module.tie_permanently()
        return self


@cache
def compressed_class(architecture: str) -> Any:
    stock = getattr(transformers, architecture)
    # transformers finds some classes' renames by their names, and would give a subclass none.
    if renames := get_checkpoint_conversion_mapping(architecture):
        register_checkpoint_conversion_mapping(CLASS_PREFIX + architecture, renames, True)
    members = {
        "__module__": __name__,
        "config_class": stock.config_class,
        # transformers answers these by reading the source file of the class.
        "_can_set_attn_implementation": stock._can_set_attn_implementation,
        "_can_set_experts_implementation": stock._can_set_experts_implementation,
    }
    return type(CLASS_PREFIX + architecture, (CompressedModel, stock), members)


def __getattr__(name: str) -> Any:
    """Serves `EspalierLlamaForCausalLM` and the like, which `auto_map` names."""
    if not name.startswith(CLASS_PREFIX):
        raise AttributeError(name)
    return compressed_class(name.removeprefix(CLASS_PREFIX))
