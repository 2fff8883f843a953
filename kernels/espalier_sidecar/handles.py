"""The values that stay in the sidecar between calls."""

import gc
from itertools import count
from typing import TypeVar

import torch

from .errors import UnknownHandleError

Held = TypeVar("Held")


class Handles:
    def __init__(self) -> None:
        self._scopes: dict[str, dict[str, object]] = {}
        self._serial = count()

    def add(self, scope: str, value: object) -> str:
        handle = f"{scope}/{next(self._serial)}"
        self._scopes.setdefault(scope, {})[handle] = value
        return handle

    def get(self, handle: str, kind: type[Held]) -> Held:
        scope = handle.rpartition("/")[0]
        value = self._scopes.get(scope, {}).get(handle)
        if not isinstance(value, kind):
            raise UnknownHandleError(f"{handle} is not a live {kind.__name__}.")
        return value

    def scopes(self) -> list[str]:
        return list(self._scopes)

    def release(self, scope: str) -> bool:
        """Says whether the scope held more than tensors."""
        values = self._scopes.pop(scope, {})
        # Models sit in reference cycles, and would otherwise outlive their scope.
        needs_collection = any(not isinstance(value, torch.Tensor) for value in values.values())
        values.clear()
        if needs_collection:
            gc.collect()
        return needs_collection
