"""Groups the batches that go through each block of an offloaded model together."""

from collections.abc import Iterable, Iterator

from ..generated.constants import MICRO_BATCH_GROUP_BYTES
from .batch import Batch
from .model import Model


def group_bytes(model: Model) -> int:
    """Gives the size of the hidden states that go through a block together."""
    # A pass may hold twice as many, counting a reference's or those of the block before.
    return MICRO_BATCH_GROUP_BYTES + model.offloader.spare_bytes // 2


def _filled(
    model: Model, batches: Iterable[Batch], passes: int
) -> Iterator[tuple[list[Batch], int]]:
    group: list[Batch] = []
    filled = 0
    for batch in batches:
        group.append(batch)
        filled += passes * model.state_bytes(batch)
        if not model.is_offloaded or filled >= group_bytes(model):
            yield group, filled
            group, filled = [], 0
    if group:
        yield group, filled


def micro_batch_groups(
    model: Model, batches: Iterable[Batch], passes: int = 1
) -> Iterator[list[Batch]]:
    """Sizes the groups for so many passes at once. A whole model gains nothing from groups."""
    for group, filled in _filled(model, batches, passes):
        # The plan has counted groups of the least size already.
        with model.offloader.reserving(2 * max(0, filled - MICRO_BATCH_GROUP_BYTES)):
            yield group
