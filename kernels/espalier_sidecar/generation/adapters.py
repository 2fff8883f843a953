"""Runs a batch whose rows use different adapters on one base model."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..loader.espalier_encoded import shadowed
from ..loader.espalier_program import Program
from ..loader.modeling_espalier import owner_of
from ..model.overlays import Forward, run_on_call, wrapped
from ..native.operands import HALF_TYPES

Replacements = list[tuple[nn.Module, dict[str, Tensor]]]


class Adapter:
    """Holds changes to a model, such as a LoRA or a delta. The model itself is never written to."""

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        # Each of these modules runs separately for this adapter's rows, with its replacements.
        self.apart: dict[nn.Module, Replacements] = defaultdict(list)
        self.additions: dict[nn.Module, Program] = {}
        self.forwards: dict[nn.Module, Program] = {}

    def replace(self, path: str, value: Tensor, reader: str) -> None:
        module, name = owner_of(self._model, path)
        stock: Tensor = getattr(module, name)
        # On a CPU, a module that reads one 16-bit type reads the other too.
        if not (stock.is_cpu and stock.dtype in HALF_TYPES and value.dtype in HALF_TYPES):
            value = value.to(stock.dtype)
        self.apart[self._model.get_submodule(reader)].append((module, {name: value}))

    def add(self, path: str, program: Program) -> None:
        self.additions[self._model.get_submodule(path)] = program

    def replace_forward(self, path: str, program: Program) -> None:
        module = self._model.get_submodule(path)
        self.forwards[module] = program
        self.apart.setdefault(module, [])


def _joined(outputs: Sequence[Any]) -> Any:
    if isinstance(outputs[0], tuple):
        return tuple(map(_joined, zip(*outputs, strict=True)))
    return None if outputs[0] is None else torch.cat(list(outputs))


class AdapterBatch:
    """Each adapter has a run of the batch's rows. With several adapters, a row is one token."""

    def __init__(self, shares: Sequence[tuple[Adapter, slice]]) -> None:
        self._shares = shares

    @contextmanager
    def _only(self, adapter: Adapter, replacements: Replacements) -> Iterator[None]:
        everyone, self._shares = self._shares, [(adapter, slice(None))]
        with ExitStack() as attached:
            for module, values in replacements:
                attached.enter_context(shadowed(module, values))
            try:
                yield
            finally:
                self._shares = everyone

    def _run_apart(self, module: nn.Module, inner: Forward, args: Any, kwargs: Any) -> Any:
        outputs = []
        for adapter, rows in self._shares:
            own = [value[rows] if isinstance(value, Tensor) else value for value in args]
            with self._only(adapter, adapter.apart.get(module, [])):
                outputs.append(self._run(module, inner, *own, **kwargs))
        return _joined(outputs)

    def _run(self, module: nn.Module, inner: Forward, /, *args: Any, **kwargs: Any) -> Any:
        shares = self._shares
        if len(shares) > 1 and any(module in adapter.apart for adapter, _ in shares):
            return self._run_apart(module, inner, args, kwargs)
        if program := shares[0][0].forwards.get(module):
            return run_on_call(program, inner, args, kwargs, {})[0]

        output = inner(*args, **kwargs)
        for adapter, rows in shares:
            if program := adapter.additions.get(module):
                inputs, own = args[0][rows], output[rows]
                (change,) = program.run({"inputs": inputs.reshape(-1, inputs.shape[-1])})
                own += change.view(own.shape) if change.dim() > 1 else change
        return output

    @contextmanager
    def applied(self) -> Iterator[None]:
        adapters = [adapter for adapter, _ in self._shares]
        with ExitStack() as attached:
            if len(adapters) == 1:
                # Replacements last the whole pass, as some modules read their children's weights.
                (adapter,) = adapters
                everything = [one for some in adapter.apart.values() for one in some]
                attached.enter_context(self._only(adapter, everything))
                modules = {*adapter.additions, *adapter.forwards}
            else:
                modules = {module for one in adapters for module in (*one.additions, *one.apart)}
            for module in modules:
                attached.enter_context(wrapped(module, partial(self._run, module)))
            yield
