"""Rounds the rows of matrices one after another, each made to offset the errors of those before."""

import torch
from torch import Tensor

from .wire import pure_program

# The rows of one run hear of all earlier runs in a single product.
ROWS_PER_RUN = 64


def feed_errors_forward(
    values: Tensor, feedback: Tensor, rounding: str, names: list[str], operands: list[Tensor]
) -> Tensor:
    """Gives each row as it was when it was rounded, for a stack of matrices.

    Rows go from the last to the first. Row k gains `feedback[k, j] * (values[j] - rounded[j])` for
    each j above k. The program `rounding` reads `values`, and the same row of each operand.
    """
    program = pure_program(rounding)
    adjusted = values.clone(memory_format=torch.contiguous_format)
    errors = torch.empty_like(adjusted)
    for end in range(values.shape[1], 0, -ROWS_PER_RUN):
        start = max(end - ROWS_PER_RUN, 0)
        adjusted[:, start:end].baddbmm_(feedback[:, start:end, end:], errors[:, end:])
        for index in reversed(range(start, end)):
            own, done = slice(index, index + 1), slice(index + 1, end)
            row = adjusted[:, own].baddbmm_(feedback[:, own, done], errors[:, done])
            inputs = {name: one[:, own] for name, one in zip(names, operands, strict=True)}
            torch.sub(values[:, own], program.run({**inputs, "values": row})[0], out=errors[:, own])
    return adjusted
