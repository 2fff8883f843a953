"""A GPU's offloaded weights in host memory, from which the next block is fetched ahead."""

from collections import defaultdict
from collections.abc import Hashable

import torch
from torch import Tensor


class HostCache:
    def __init__(self, device: torch.device) -> None:
        self.limit_bytes = 0
        self._device = device
        self._backend = torch.get_device_module(device)
        self._copying = self._backend.Stream()
        self._groups: dict[Hashable, dict[Hashable, Tensor]] = defaultdict(dict)
        self._bytes = 0
        self._ahead: dict[Hashable, Tensor] = {}

    def bytes_of(self, group: Hashable) -> int:
        return sum(weight.nbytes for weight in self._groups[group].values())

    def keep(self, group: Hashable, key: Hashable, weight: Tensor) -> None:
        # PyTorch rounds each piece of pinned memory up to a power of two.
        size = 1 << (weight.nbytes - 1).bit_length()
        if key in self._groups[group] or self._bytes + size > self.limit_bytes:
            return
        with torch.inference_mode(False):
            pinned = torch.empty_like(weight, device="cpu", pin_memory=not weight.is_cpu)
            self._groups[group][key] = pinned.copy_(weight)
        self._bytes += size

    def fetch(self, group: Hashable, key: Hashable) -> Tensor | None:
        kept = self._groups[group].get(key)
        with torch.inference_mode(False):
            return None if kept is None else kept.to(self._device, non_blocking=True, copy=True)

    def fetch_ahead(self, group: Hashable) -> None:
        """Starts to copy a group on a stream of its own, while the block before it runs."""
        kept = self._groups[group]
        with torch.inference_mode(False):
            self._ahead = {key: torch.empty_like(kept[key], device=self._device) for key in kept}
            # Work that is still queued may be reading the memory that these tensors have got.
            self._copying.wait_stream(self._backend.current_stream())
            with self._backend.stream(self._copying):
                for key, weight in self._ahead.items():
                    weight.copy_(kept[key], non_blocking=True)

    def take_ahead(self, group: Hashable) -> dict[Hashable, Tensor]:
        """Gives the weights that were fetched ahead, or frees them if they are another group's."""
        ahead, self._ahead = self._ahead, {}
        if ahead:
            self._backend.current_stream().wait_stream(self._copying)
        return {key: weight for key, weight in ahead.items() if key in self._groups[group]}

    def clear(self) -> None:
        self.take_ahead(None)
        self._groups.clear()
        self._bytes = 0
