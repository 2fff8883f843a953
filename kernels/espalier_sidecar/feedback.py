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

    def settle(start: int, end: int) -> None:
        """By halves, so that nearly all the arithmetic is in a few large products."""
        if end - start == 1:
            rounded = program.run({**operand_rows[start], "values": rows[start]})[0]
            torch.sub(exact[start], rounded, out=row_errors[start])
            return
        middle = (start + end) // 2
        settle(middle, end)
        earlier, later = slice(start, middle), slice(middle, end)
        adjusted[:, earlier].baddbmm_(feedback[:, earlier, later], errors[:, later])
        settle(start, middle)

    settle(0, values.shape[1])
    # It refers to itself, and would keep these tensors until the next collection of cycles.
    del settle
    return adjusted
