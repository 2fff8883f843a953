"""The sequential pass takes many batches through a model block by block, loading each once."""

from collections import defaultdict
from collections.abc import Callable, Iterable, MutableMapping, Sequence
from contextlib import ExitStack
from copy import copy
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..ranks import group
from .batch import Batch
from .model import Model
from .overlays import Forward, Overlay, wrapped
from .stock_forward import states_given, states_of


@dataclass(frozen=True)
class _Handed:
    """Stands for an extra output of the block before, at this place beside its hidden states."""

    place: int


def by_token(states: Tensor, mask: Tensor) -> Tensor:
    """Gives samples x positions x width. Some models keep several residual streams."""
    first = 0 if states.shape[:2] == mask.shape else 1
    return states.movedim((first, first + 1), (0, 1)).flatten(2)


def _with_own_mappings(kwargs: dict[str, Any], copies: dict[int, Any]) -> dict[str, Any]:
    return {
        name: copies.setdefault(id(value), copy(value))
        if isinstance(value, MutableMapping)
        else value
        for name, value in kwargs.items()
    }


class SequentialPass:
    """Holds batches' hidden states at the entrance to one of a model's blocks."""

    def __init__(self, model: Model, batches: Sequence[Batch], is_shared: bool = False) -> None:
        self.model = model
        # Whether the other ranks hold other batches of this pass, by `Group.turns_of`.
        self.is_shared = is_shared
        self.batches = batches
        self.position = 0
        self.states: list[Tensor] = []
        # For each batch, these hold the whole output of the block behind and of the one ahead.
        self._behind: dict[int, Any] = {}
        self._ahead: dict[int, Any] = {}
        # For each batch and block, this holds the model's own call, with its masks and positions.
        self._calls: list[list[tuple[tuple[Any, ...], dict[str, Any]]]] = []
        for batch in batches:
            self._calls.append([])
            self._around_blocks(batch, self._record)

    def _as_block_output(self, states: Tensor) -> Any:
        usual = self.model.stock.block_output
        if isinstance(usual, Tensor):
            return states
        return type(usual)([states, *map(_Handed, range(1, len(usual)))])

    def _record(self, _inner: Forward, /, *args: Any, **kwargs: Any) -> Any:
        states = states_given(args, kwargs)
        if not self._calls[-1]:
            self.states.append(states)
        kwargs.pop("hidden_states", None)
        self._calls[-1].append((args[1:], kwargs))
        return self._as_block_output(states)

    def _around_blocks(self, batch: Batch, replacement: Forward) -> Tensor:
        with ExitStack() as attached:
            for block in self.model.blocks:
                attached.enter_context(wrapped(block, replacement))
            return self.model.hidden_states(batch)

    def branch(self) -> "SequentialPass":
        other = copy(self)
        other.states, other._behind, other._ahead = list(self.states), dict(self._behind), {}
        if self.model.stock.shares_mappings:
            copies: dict[int, Any] = {}
            other._calls = [
                [(args, _with_own_mappings(kwargs, copies)) for args, kwargs in calls]
                for calls in self._calls
            ]
        return other

    def real_states(self) -> Tensor:
        """Gives a row for each token that is not padding, rank after rank."""
        pairs = zip(self.states, self.batches, strict=True)
        own = torch.cat([by_token(states, batch.mask)[batch.mask] for states, batch in pairs])
        return group.concatenated(own) if self.is_shared else own

    def output(self, number: int) -> Tensor:
        """Gives the output of the block ahead for one batch."""

        def given(value: Any) -> Any:
            return self._behind[number][value.place] if isinstance(value, _Handed) else value

        args, kwargs = self._calls[number][self.position]
        named = {name: given(value) for name, value in kwargs.items()}
        output = self.model.blocks[self.position](self.states[number], *map(given, args), **named)
        if not isinstance(output, Tensor):
            self._ahead[number] = (None, *output[1:])
        return states_of(output)

    def advance(self, run: Callable[[int], Tensor], check_cancelled: Callable[[], None]) -> None:
        """Replaces each batch's states by `run`'s, which is `output` under some overlays."""
        for number in range(len(self.batches)):
            check_cancelled()
            self.states[number] = run(number)
        self._behind, self._ahead = self._ahead, {}
        self.position += 1

    def finish(self, number: int) -> Tensor:
        """After the last block, gives what `Model.hidden_states` would."""
        output = self._as_block_output(self.states[number])
        return self._around_blocks(self.batches[number], lambda *_, **__: output)


def by_block(model: Model, overlays: Iterable[Overlay]) -> dict[int | None, list[Overlay]]:
    """Groups overlays by their block. Those outside the blocks are under None."""
    grouped = defaultdict(list)
    for overlay in overlays:
        grouped[model.paths.block_of(overlay.path)].append(overlay)
    return grouped
