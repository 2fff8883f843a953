"""Frozen tensors, of which each rank keeps a share while a whole model trains."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.nn import functional

from .ranks import group


class Shards:
    def __init__(self) -> None:
        self._shards: dict[str, tuple[Tensor, torch.Size]] = {}
        self._is_gathering = False

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """Surrounds work in which every rank asks for the same tensors in the same order."""
        self._is_gathering = group.size > 1
        try:
            yield
        finally:
            self._is_gathering = False

    def whole(self, name: str, read: Callable[[], Tensor]) -> Tensor:
        """At any other time the ranks are not in step, so each reads the tensor's file."""
        if not self._is_gathering:
            return read()
        if name not in self._shards:
            tensor = read()
            padded = functional.pad(tensor.flatten(), (0, -tensor.numel() % group.size))
            self._shards[name] = (padded.chunk(group.size)[group.rank].clone(), tensor.shape)
            return tensor
        shard, shape = self._shards[name]
        return group.stacked(shard, name).flatten()[: shape.numel()].view(shape)

    def clear(self) -> None:
        self._shards.clear()
