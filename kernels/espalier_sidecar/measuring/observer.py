"""An observer runs a program on what passes through a module, and combines the results."""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ..generated import sidecar_pb2 as proto
from ..loader.espalier_experts import Routing
from ..loader.espalier_ops import Op
from ..loader.espalier_taps import ATTENTION_TAPS
from ..model.model import Model
from ..model.overlays import Forward, Overlay, applied, run_on_call
from ..model.stock_forward import states_of
from ..ranks import group
from ..wire import read_repeated_program


def _largest(total: Tensor, value: Tensor) -> Tensor:
    return torch.cat([total, value], dim=-1).topk(total.shape[-1]).values


_COMBINE: dict[int, Op] = {
    proto.Observer.REDUCTION_SUM: Tensor.add_,
    proto.Observer.REDUCTION_MAX: torch.maximum,
    proto.Observer.REDUCTION_CONCATENATE: lambda total, value: torch.cat([total, value]),
    proto.Observer.REDUCTION_LARGEST: _largest,
}


class Observer:
    def __init__(
        self, message: proto.Observer, ops: Mapping[str, Op], changes: Sequence[Sequence[Overlay]]
    ) -> None:
        self.takes_gradients = message.takes_gradients
        self._changes = changes
        self.path = message.path
        self.is_hook = message.is_activation_hook
        self._is_of_heads = self.path.rpartition(".")[2] in ATTENTION_TAPS
        self._is_pooled = message.is_pooled
        self.totals: list[Tensor] = []
        self._program = read_repeated_program(message.program, ops)
        self._reduction = message.reduction
        self._combine = _COMBINE[message.reduction]

    def _add(self, values: list[Tensor]) -> None:
        if self.totals:
            self.totals = list(map(self._combine, self.totals, values))
        else:
            # Sums are added to in place, so each needs memory of its own.
            self.totals = [value.clone(memory_format=torch.contiguous_format) for value in values]

    def combine_over_ranks(self) -> None:
        for at, total in enumerate(self.totals):
            if self._reduction == proto.Observer.REDUCTION_SUM:
                group.add_up(total)
            elif self._reduction == proto.Observer.REDUCTION_CONCATENATE:
                self.totals[at] = group.concatenated(total)
            else:
                self.totals[at] = reduce(self._combine, group.stacked(total))

    def watch(
        self, mask: Tensor, is_block: bool, inner: Forward, /, *args: Any, **kwargs: Any
    ) -> Any:
        output = inner(*args, **kwargs)
        seen = states_of(output) if is_block else output
        self._add(run_on_call(self._program, inner, args, kwargs, {}, output=seen, mask=mask))
        return output

    def _real_rows(
        self, mask: Tensor, named: dict[str, Tensor], routing: Routing | None
    ) -> dict[str, Tensor]:
        """Drops padding, and adds the rows' `positions` and each expert's `counts`."""
        if routing:
            tokens, experts = routing.tokens, routing.experts
        else:
            # A token's heads lie side by side in its row.
            values = named["values"]
            rows = values.transpose(1, 2).flatten(2) if self._is_of_heads else values
            rows = named["values"] = rows.flatten(0, -2)
            if len(rows) != mask.numel():
                # These rows are not one for each token, so none can be recognised as padding.
                mask = mask.new_ones(len(rows))
            tokens = torch.arange(len(rows), device=mask.device)
            experts = torch.zeros_like(tokens)
        named["positions"] = tokens % mask.shape[-1]
        (real,) = mask.flatten()[tokens].nonzero(as_tuple=True)
        if len(real) < len(tokens):
            named, experts = {name: rows[real] for name, rows in named.items()}, experts[real]
        bounds = torch.arange(len(routing.counts) + 1 if routing else 2, device=mask.device)
        return {**named, "counts": torch.searchsorted(experts, bounds).diff()}

    def see(
        self, mask: Tensor, values: Tensor, routing: Routing | None, inputs: Tensor | None = None
    ) -> Tensor:
        """With `inputs`, the values are the gradients at what those rows gave."""
        named = {"values": values} if inputs is None else {"values": values, "inputs": inputs}
        real = self._real_rows(mask, named, routing)
        if routing is None or self._is_pooled:
            self._add(self._program.run(real))
            return values
        rows, positions, counts = real["values"], real["positions"], real["counts"]
        lengths = counts.tolist()
        by_expert = [
            self._program.run({"values": own, "positions": places})
            for own, places in zip(rows.split(lengths), positions.split(lengths), strict=True)
        ]
        self._add([torch.stack(each) for each in zip(*by_expert, strict=True)])
        return values

    def see_gradients(
        self,
        model: Model,
        mask: Tensor,
        args: Sequence[Any],
        kwargs: Mapping[str, Any],
        output: Tensor,
        gradients: Tensor,
    ) -> None:
        module = model.module.get_submodule(self.path)

        def changed(index: int) -> Tensor:
            with applied(model.module, self._changes[index]):
                return states_of(module(*args, **kwargs))

        inputs = {"output": output.detach(), "mask": mask, "gradients": gradients}
        self._add(run_on_call(self._program, module, args, kwargs, {"changed": changed}, **inputs))
