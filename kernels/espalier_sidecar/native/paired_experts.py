"""What `experts` computes, with both stacks staying paired."""

from typing import Any

import torch
from torch import Tensor

from ..loader.espalier_ops import pack_bits
from . import library
from .experts import gated_sum
from .kernel import Draw, Kernel, floats, require
from .paired_stack import STATE_BITS, PairedStack


def _reference(
    hidden: Tensor, chosen: Tensor, weights: Tensor, gate_up: PairedStack, down: PairedStack
) -> Tensor:
    stacks = gate_up.decoded(), down.decoded()
    return gated_sum(hidden.float(), chosen, weights.float(), *stacks).to(hidden.dtype)


def _compiled(
    hidden: Tensor, chosen: Tensor, weights: Tensor, gate_up: PairedStack, down: PairedStack
) -> Tensor:
    inputs = floats(hidden)
    scratch = inputs.new_empty(chosen.numel() * (down.rows + down.width))
    outputs = torch.empty_like(inputs)
    library.call(
        "paired_experts",
        *(inputs, chosen.long().contiguous(), floats(weights), gate_up.fields, down.fields),
        *(scratch, outputs, *chosen.shape, down.experts),
    )
    return outputs.to(hidden.dtype)


def _check(
    hidden: Tensor, chosen: Tensor, weights: Tensor, gate_up: PairedStack, down: PairedStack
) -> bool:
    require(
        chosen.dim() == 2
        and weights.shape == chosen.shape
        and hidden.shape == (chosen.shape[0], down.rows)
        and (gate_up.rows, gate_up.width) == (2 * down.width, down.rows)
        and gate_up.experts == down.experts,
        "The paired experts, the tokens and the choices do not fit each other.",
    )
    return gate_up.has_whole_runs and down.has_whole_runs


def _examples(draw: Draw) -> list[tuple[Any, ...]]:
    places = draw(5).argsort().int()

    def in_words(rows: int, width: int) -> PairedStack:
        # Any signs and masks, and magnitudes under 1.
        bits = (draw(2, rows, width).sigmoid() * 65535).int()
        words = (bits & 0xF7FF & ~0x0080).to(torch.int16)
        singles = draw(1, rows, width).half() / 6
        return PairedStack(places, words, singles, None, None, None, None, 0, width, 2, rows, width)

    def in_codes(rows: int, width: int) -> PairedStack:
        def packed(count: int, bits: int) -> Tensor:
            codes = (draw(count, rows, width).sigmoid() * ((1 << bits) - 1)).round()
            return pack_bits(codes, bits).contiguous()

        scales = draw(3, rows, -(-width // 16)).half() / 32
        parts = (packed(3, 3), scales, packed(2, STATE_BITS), packed(1, 1))
        return PairedStack(places, None, None, *parts, 3, 16, 2, rows, width)

    weights, chosen = draw(6, 5).topk(2)
    return [
        (draw(6, 37), chosen, weights, stack(18, 37), stack(37, 9))
        for stack in (in_words, in_codes)
    ]


paired_experts = Kernel("pairedExperts", _reference, _compiled, _examples, _check)
