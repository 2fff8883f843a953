"""Layer-wise offloading: the weights that the device has no room for are loaded as blocks run."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..memory import trim_heap
from .host_cache import HostCache

Load = Callable[[], nn.Parameter]


class BlockOf(NamedTuple):
    folder: str
    block: int


# All models' weights outside the blocks are one group, None, since their heads run in turns.
WeightGroup = BlockOf | None


class Offloader:
    """Holds the group of weights that is in use, and as many others as fit in `spare_bytes`.

    The first weights to be read stay. Every pass reads the blocks in one order, so dropping the
    least recently used would drop each before its next use.
    """

    def __init__(self, device: torch.device) -> None:
        self.spare_bytes = 0
        self.host = HostCache(device)
        self._group: WeightGroup = None
        self._passing: dict[Hashable, nn.Parameter] = {}
        self._resident: dict[Hashable, nn.Parameter] = {}
        self._resident_bytes = self._state_bytes = self._ahead_bytes = 0

    def _room(self) -> int:
        return self.spare_bytes - self._resident_bytes - self._state_bytes - self._ahead_bytes

    def _evict(self) -> None:
        while self._resident and self._room() < 0:
            self._resident_bytes -= self._resident.popitem()[1].nbytes

    @contextmanager
    def reserving(self, state_bytes: int) -> Iterator[None]:
        """Hidden states come before weights, since more of them at once means fewer passes."""
        self._state_bytes += state_bytes
        self._evict()
        try:
            yield
        finally:
            self._state_bytes -= state_bytes

    def _enter(self, group: WeightGroup) -> None:
        behind = self._group
        self.leave_group()
        self._group = group
        self._passing = {key: _frozen(one) for key, one in self.host.take_ahead(group).items()}
        if group is None:
            return
        is_backward = behind == BlockOf(group.folder, group.block + 1)
        following = BlockOf(group.folder, group.block + (-1 if is_backward else 1))
        size = self.host.bytes_of(following)
        if 0 < size <= self.spare_bytes - self._state_bytes:
            self._ahead_bytes = max(self._ahead_bytes, size)
            self._evict()
            self.host.fetch_ahead(following)

    def weight(self, group: WeightGroup, key: Hashable, read: Callable[[], Tensor]) -> nn.Parameter:
        if group != self._group:
            self._enter(group)
        held = self._resident.get(key, self._passing.get(key))
        if held is not None:
            return held
        fetched = self.host.fetch(group, key)
        weight = _frozen(read() if fetched is None else fetched)
        if fetched is None and weight.nbytes <= self._room():
            self._resident[key] = weight
            self._resident_bytes += weight.nbytes
        else:
            self._passing[key] = weight
            self.host.keep(group, key, weight)
        return weight

    def leave_group(self) -> None:
        if self._passing:
            self._passing.clear()
            trim_heap()

    def clear(self) -> None:
        self._resident.clear()
        self._resident_bytes = self._ahead_bytes = 0
        self.host.clear()
        self.leave_group()


def _frozen(weight: Tensor) -> nn.Parameter:
    return nn.Parameter(weight, requires_grad=False)


class OffloadedParameters(dict[str, Any]):
    """A module's parameters. Reading one by name loads it, and listing them gives placeholders."""

    def __init__(self, placeholders: Mapping[str, Any], loads: Mapping[str, Load]) -> None:
        super().__init__(placeholders)
        self._loads = loads

    def __getitem__(self, name: str) -> Any:
        return self._loads[name]() if name in self._loads else super().__getitem__(name)

    def __deepcopy__(self, memo: dict[int, Any]) -> dict[str, Any]:
        return {name: deepcopy(self[name], memo) for name in self}
