"""Keeps one block's weights in memory, and reads the others from their files when they are used."""

import ctypes
from collections.abc import Callable, Hashable, Mapping
from copy import deepcopy
from typing import Any

import torch
from torch import nn

Load = Callable[[], nn.Parameter]


def return_free_memory() -> None:
    """glibc keeps the gaps in its heap, which would add up over a model's blocks."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
    torch.cuda.empty_cache()


class Pager:
    """Holds the weights of one page, whichever model they belong to."""

    def __init__(self) -> None:
        self._page: Hashable = None
        self._weights: dict[Hashable, nn.Parameter] = {}

    def weight(self, page: Hashable, key: Hashable, load: Load) -> nn.Parameter:
        if page != self._page:
            self.drop()
            self._page = page
        if key not in self._weights:
            self._weights[key] = load()
        return self._weights[key]

    def drop(self) -> None:
        if self._weights:
            self._weights.clear()
            return_free_memory()


class PagedParameters(dict[str, Any]):
    """A module's parameters. Reading one by name loads it; listing them gives placeholders."""

    def __init__(self, placeholders: Mapping[str, Any], loads: Mapping[str, Load]) -> None:
        super().__init__(placeholders)
        self._loads = loads

    def __getitem__(self, name: str) -> Any:
        return self._loads[name]() if name in self._loads else super().__getitem__(name)

    def __deepcopy__(self, memo: dict[int, Any]) -> dict[str, Any]:
        return {name: deepcopy(self[name], memo) for name in self}
