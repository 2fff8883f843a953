"""An observer runs a program on what passes through a module, and combines the results."""

from collections.abc import Mapping, Sequence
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
from ..wire import read_repeated_program


def _largest(total: Tensor, value: Tensor) -> Tensor:
    return torch.cat([total, value], dim=-1).topk(total.shape[-1]).values


_COMBINE: dict[int, Op] = {
    proto.Observer.REDUCTION_SUM: torch.add,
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
        self._combine = _COMBINE[message.reduction]

    def _add(self, values: list[Tensor]) -> None:
        self.totals = list(map(self._combine, self.totals, values)) if self.totals else values

    def watch(
        self, mask: Tensor, is_block: bool, inner: Forward, /, *args: Any, **kwargs: Any
    ) -> Any:
        output = inner(*args, **kwargs)
        seen = states_of(output) if is_block else output
        self._add(run_on_call(self._program, inner, args, kwargs, {}, output=seen, mask=mask))
        return output

    def see(self, mask: Tensor, values: Tensor, routing: Routing | None) -> Tensor:
        def measure(rows: Tensor, tokens: Tensor) -> list[Tensor]:
            is_real = mask.flatten()[tokens]
            if not is_real.all():
                rows, tokens = rows[is_real], tokens[is_real]
            return self._program.run({"values": rows, "positions": tokens % mask.shape[-1]})

        if routing is None:
            # A token's heads lie side by side in its row.
            rows = values.transpose(1, 2).flatten(2) if self._is_of_heads else values
            rows = rows.flatten(0, -2)
            if len(rows) != mask.numel():
                # These rows are not one for each token, so none can be recognised as padding.
                mask = mask.new_ones(len(rows))
            self._add(measure(rows, torch.arange(len(rows), device=mask.device)))
        elif self._is_pooled:
            self._add(measure(values, routing.tokens))
        else:
            shares = (values.split(routing.counts), routing.tokens.split(routing.counts))
            self._add([torch.stack(each) for each in zip(*map(measure, *shares), strict=True)])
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
