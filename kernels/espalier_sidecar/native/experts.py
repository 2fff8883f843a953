"""Sums each token's chosen experts, by their routing weights. It has no gradient.

An expert is `down @ (silu(gate @ x) * (up @ x))`, with its gate's rows before its up projection's.
A choice that names no expert, or whose weight is zero, is not computed.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from . import library
from .generated.arguments import Experts
from .kernel import Draw, Kernel, require
from .operands import floats, indices, readable


def gated_sum(
    hidden: Tensor, chosen: Tensor, weights: Tensor, gate_up: Tensor, down: Tensor
) -> Tensor:
    outputs = torch.zeros_like(hidden)
    for expert in range(len(down)):
        gate, up = (hidden @ gate_up[expert].T).chunk(2, dim=-1)
        share = torch.where(chosen == expert, weights, 0).sum(-1, keepdim=True)
        outputs += share * ((functional.silu(gate) * up) @ down[expert].T)
    return outputs


def _compiled(
    hidden: Tensor, chosen: Tensor, weights: Tensor, gate_up: Tensor, down: Tensor
) -> Tensor:
    dtype, hidden = hidden.dtype, floats(hidden)
    gate_up, down = readable(gate_up).contiguous(), readable(down).contiguous()
    scratch = hidden.new_empty((chosen.numel(), max(down.shape[1:])))
    outputs = torch.empty_like(hidden)
    (tokens, top_k), (count, width, inner) = chosen.shape, down.shape
    arguments = Experts(
        hidden=hidden,
        chosen=indices(chosen),
        weights=floats(weights),
        gate_up=gate_up,
        down=down,
        weight_type=down.dtype,
        scratch=scratch,
        outputs=outputs,
        tokens=tokens,
        top_k=top_k,
        experts=count,
        width=width,
        inner=inner,
    )
    library.call(arguments)
    return outputs.to(dtype)


def _check(hidden: Tensor, chosen: Tensor, weights: Tensor, gate_up: Tensor, down: Tensor) -> bool:
    count, width, inner = down.shape
    require(
        chosen.dim() == 2
        and weights.shape == chosen.shape
        and hidden.shape == (len(chosen), width)
        and gate_up.shape == (count, 2 * inner, width)
        and gate_up.dtype == down.dtype,
        "The experts' weights, the tokens and the choices do not fit each other.",
    )
    return True


def _examples(draw: Draw) -> list[tuple[Any, ...]]:
    weights, chosen = draw(3, 4).topk(2)
    return [(draw(3, 37), chosen, weights, draw(4, 18, 37) / 6, draw(4, 37, 9))]


experts = Kernel("experts", gated_sum, _compiled, _examples, _check)
