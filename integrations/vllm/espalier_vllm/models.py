"""Makes each twin when vLLM asks for it.

A twin is the stock class. While it builds a layer, the config holds that layer's own sizes.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any
from unittest import mock

from vllm import ModelRegistry
from vllm.model_executor.models import utils

from . import PREFIX

LAYERS_FORMAT = 1

Sizes = dict[str, int]


def _sizes_by_layer(config: Any) -> list[Sizes]:
    described = config.espalier_layers
    if described["format"] != LAYERS_FORMAT:
        raise ValueError(
            f"The model describes its layers in format {described['format']}, and this plugin "
            f"reads format {LAYERS_FORMAT}. Install the plugin of the Espalier that exported it."
        )
    layers: list[Sizes] = described["layers"]
    return layers


@contextmanager
def _holding(config: Any, sizes: Sizes) -> Iterator[None]:
    before = {field: getattr(config, field) for field in sizes}
    config.update(sizes)
    try:
        yield
    finally:
        config.update(before)


@contextmanager
def _layers_sized_by(config: Any) -> Iterator[None]:
    """Every stock model builds its layers with `make_layers`, which its module imports by name."""
    stock, sizes = utils.make_layers, _sizes_by_layer(config)

    def make_layers(count: int, layer_fn: Callable[..., Any], prefix: str) -> Any:
        def sized_layer(prefix: str) -> Any:
            with _holding(config, sizes[utils.extract_layer_index(prefix)]):
                return layer_fn(prefix=prefix)

        return stock(count, sized_layer, prefix)

    with ExitStack() as patches:
        for name, module in list(sys.modules.items()):
            if name.startswith("vllm.") and vars(module).get("make_layers") is stock:
                patches.enter_context(mock.patch.object(module, "make_layers", make_layers))
        yield


@cache
def __getattr__(name: str) -> type:
    if not name.startswith(PREFIX):
        raise AttributeError(name)
    stock = ModelRegistry.models[name.removeprefix(PREFIX)].load_model_cls()

    def __init__(self: Any, *, vllm_config: Any, prefix: str = "") -> None:
        if vllm_config.parallel_config.enable_eplb:
            raise ValueError("Expert load balancing needs equal layers. Leave out --enable-eplb.")
        with _layers_sized_by(vllm_config.model_config.hf_text_config):
            stock.__init__(self, vllm_config=vllm_config, prefix=prefix)

    return type(name, (stock,), {"__init__": __init__, "__module__": __name__})
