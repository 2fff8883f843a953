"""Runs fused experts, each only on the tokens that are routed to it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from .espalier_program import Program

# A hook named after a weight sees its input. With this suffix, the hook sees its output.
OUTPUT = ":output"


@dataclass(frozen=True)
class Routing:
    """The expert and token of each row that enters fused experts. Rows are sorted by expert."""

    experts: Tensor
    tokens: Tensor
    counts: list[int]


Rows = Callable[[Tensor], Tensor]
NamedTap = Callable[[str, Tensor, Routing], Tensor]


def _unchanged(rows: Tensor) -> Tensor:
    return rows


def is_aligned(matrices: Tensor) -> bool:
    """PyTorch's grouped product needs rows and columns that start on 16-byte boundaries."""
    offsets = (matrices.data_ptr(), matrices.shape[-1] * matrices.itemsize)
    return matrices.is_contiguous() and all(offset % 16 == 0 for offset in offsets)


def _suits_grouped_product(rows: Tensor, fused: Tensor) -> bool:
    return (
        hasattr(functional, "grouped_mm")
        and (rows.is_cpu or (rows.is_cuda and torch.cuda.get_device_capability() >= (8, 0)))
        and not torch.is_autocast_enabled(rows.device.type)
        and rows.dtype == fused.dtype
        and len(rows) > 0
        and is_aligned(rows)
        and is_aligned(fused)
        and fused.shape[-2] * fused.itemsize % 16 == 0
    )


class _Dispatch:
    """One call of the module. A slot is one of a token's choices, and is skipped at weight zero."""

    def __init__(self, module: Any, chosen: Tensor, weights: Tensor, tap: NamedTap | None) -> None:
        self.module, self.weights, self.tap = module, weights, tap
        nobody = module.num_experts
        experts, slots = chosen.masked_fill(weights == 0, nobody).flatten().sort(stable=True)
        counted = torch.bincount(experts, minlength=nobody)[:nobody]
        counts, self.ends = counted.tolist(), counted.cumsum(0, dtype=torch.int32)
        self.slots = slots[: sum(counts)]
        self.routing = Routing(experts[: sum(counts)], self.slots // chosen.shape[-1], counts)

    def to_slots(self, tokens: Tensor) -> Tensor:
        return tokens.index_select(0, self.routing.tokens)

    def to_tokens(self, rows: Tensor) -> Tensor:
        placed = rows.new_zeros((self.weights.numel(), rows.shape[-1]))
        placed = placed.index_copy(0, self.slots, rows).view(*self.weights.shape, -1)
        return (placed * self.weights.unsqueeze(-1)).sum(1).to(rows.dtype)

    def _biases(self, name: str) -> Tensor:
        biases: Tensor = getattr(self.module, f"{name}_bias")[self.routing.experts]
        return biases

    def _by_matrices(self, name: str, rows: Tensor) -> Tensor:
        module, routing, tap = self.module, self.routing, self.tap
        fused = getattr(module, name)
        matrices = fused.mT if module.is_transposed else fused
        rows = tap(name, rows, routing) if tap else rows
        if _suits_grouped_product(rows, fused):
            outputs = functional.grouped_mm(rows, matrices.mT, offs=self.ends)
        else:
            shares = rows.split(routing.counts)
            outputs = torch.cat(list(map(functional.linear, shares, matrices.unbind())))
        outputs = outputs + self._biases(name) if module.has_bias else outputs
        return tap(name + OUTPUT, outputs, routing) if tap else outputs

    def project(self, name: str, rows: Tensor, spread: Rows, gather: Rows) -> Tensor:
        module = self.module
        if self.tap or name not in vars(module).get("products", ()):
            return gather(self._by_matrices(name, spread(rows)))
        # What all experts have in common is linear, and so can run on tokens in place of slots.
        shares = spread(module.multiply(name, "before", rows)).split(self.routing.counts)
        own = [module.multiply(name, "each", one, at) for at, one in enumerate(shares) if len(one)]
        outputs: Tensor = module.multiply(name, "after", gather(torch.cat(own)))
        return outputs + gather(self._biases(name)) if module.has_bias else outputs


def run_experts(
    module: Any, hidden: Tensor, chosen: Tensor, weights: Tensor, tap: NamedTap | None = None
) -> Tensor:
    call = _Dispatch(module, chosen, weights, tap)
    first, activate = (
        ("gate_up_proj", module._apply_gate) if module.has_gate else ("up_proj", module.act_fn)
    )
    channels = activate(call.project(first, hidden, call.to_slots, _unchanged))
    return call.project("down_proj", channels, _unchanged, call.to_tokens).to(hidden.dtype)


class SkippingExperts(nn.Module):
    """A mixin for experts whose stock class would compute a skipped slot and scale it by 0."""

    def forward(self, hidden: Tensor, chosen: Tensor, weights: Tensor) -> Tensor:
        return run_experts(self, hidden, chosen, weights)


def reroute(program: Program, _router: nn.Module, _inputs: Any, routed: Any) -> Any:
    """A router's forward hook. The program gives new weights and choices."""
    # Some routers give their choices first, and their logits last.
    step = 1 if routed[0].is_floating_point() else -1
    logits, weights, chosen = routed[::step]
    changed, chosen = program.run({"logits": logits, "weights": weights, "chosen": chosen})
    return (logits, changed.to(weights.dtype), chosen)[::step]
