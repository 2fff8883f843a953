"""Rounds the rows of matrices one after another, each made to offset the errors of those before."""

import torch
from torch import Tensor

from .wire import pure_program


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
    exact, rows, row_errors = (one.split(1, 1) for one in (values, adjusted, errors))
    operand_rows = [
        dict(zip(names, own, strict=True))
        for own in zip(*(one.split(1, 1) for one in operands), strict=True)
    ]

    for done, index in enumerate(reversed(range(len(rows))), start=1):
        rounded = program.run({**operand_rows[index], "values": rows[index]})[0]
        torch.sub(exact[index], rounded, out=row_errors[index])
        # Each finished run of 1, 2, 4... rows informs as many before it. So a row hears of each
        # later one once, and nearly all the arithmetic is in a few large products.
        length = done & -done
        earlier, later = slice(max(index - length, 0), index), slice(index, index + length)
        adjusted[:, earlier].baddbmm_(feedback[:, earlier, later], errors[:, later])
    return adjusted
