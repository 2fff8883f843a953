"""The values that stay in the sidecar between calls."""

import gc
from typing import TypeVar

from .errors import UnknownHandleError

Held = TypeVar("Held")


class Handles:
    def __init__(self) -> None:
        self._scopes: dict[str, dict[str, object]] = {}
        self.serial = 0

    def add(self, scope: str, value: object) -> str:
        handle = f"{scope}/{self.serial}"
        self.serial += 1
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

    def release(self, scope: str, cyclic: tuple[type, ...]) -> bool:
        """Values of the `cyclic` kinds sit in reference cycles. Says whether the scope had any."""
        values = self._scopes.pop(scope, {})
        needs_collection = any(isinstance(value, cyclic) for value in values.values())
        values.clear()
        if needs_collection:
            gc.collect()
        return needs_collection
