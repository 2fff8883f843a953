"""What the handlers share between calls, and how they read the common parts of a request."""

from collections.abc import Callable, Iterable
from functools import lru_cache, partial
from typing import Protocol
from uuid import uuid4

from ..errors import CancelledError
from ..generated import sidecar_pb2 as proto
from ..handles import Handles
from ..model.batch import Batch
from ..model.model import Model
from ..model.offloading import Offloader
from ..model.overlays import Overlay, read_overlay
from ..ops.table import op_table
from ..shards import Shards
from .device import Device

REMEMBERED_OVERLAYS = 4096


class Call(Protocol):
    def is_active(self) -> bool: ...


def cancellation(call: Call) -> Callable[[], None]:
    def check() -> None:
        if not call.is_active():
            raise CancelledError

    return check


class State:
    def __init__(self, device: Device) -> None:
        self.instance = uuid4().hex
        self.hardware = device
        self.device = device.place
        self.handles = Handles()
        self.offloader = Offloader(device.place)
        self.shards = Shards()
        self.ops = op_table(self.handles, self.shards, device.place)
        # A search sends the same overlays again and again.
        self.read_overlay = lru_cache(REMEMBERED_OVERLAYS)(partial(read_overlay, self.ops))

    def batches(self, messages: Iterable[proto.Batch]) -> list[Batch]:
        return [Batch(message, self.device) for message in messages]

    def overlays(self, messages: Iterable[proto.Overlay]) -> list[Overlay]:
        return [self.read_overlay(message.SerializeToString()) for message in messages]

    def reference(
        self, request: proto.OpenScorerRequest | proto.OpenTrainerRequest
    ) -> Model | None:
        return self.handles.get(request.reference_model, Model) if request.reference_model else None
