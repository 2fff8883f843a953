"""Compares each compiled kernel with its reference at start, on the device that it will run on."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from .kernel import Draw, Kernel

TOLERANCE = 1e-4


def normal_draws(device: torch.device) -> Draw:
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: torch.randn(shape, generator=generator, device="cpu").to(device)


def as_tensors(result: Tensor | Sequence[Tensor]) -> list[Tensor]:
    return [result] if isinstance(result, Tensor) else list(result)


def agree(actual: Sequence[Tensor], expected: Sequence[Tensor]) -> bool:
    return len(actual) == len(expected) and all(
        one.shape == other.shape
        and bool((one - other).abs().max() <= TOLERANCE * other.abs().max())
        for one, other in zip(actual, expected, strict=True)
    )


def results_and_gradients(form: Callable[..., Any], arguments: tuple[Any, ...]) -> list[Tensor]:
    results = as_tensors(form(*arguments))
    trainable = [value for value in arguments if getattr(value, "requires_grad", False)]
    if not trainable:
        return results
    total = torch.stack([result.square().sum() for result in results]).sum()
    return [*results, *torch.autograd.grad(total, trainable)]


def _fault_of(kernel: Kernel[..., Any], device: torch.device) -> str | None:
    for arguments in kernel.examples(normal_draws(device)):
        expected = results_and_gradients(kernel.reference, arguments)
        try:
            if not agree(results_and_gradients(kernel.compiled, arguments), expected):
                return "its result is not its reference's"
        except (RuntimeError, AttributeError) as error:
            return str(error)
    return None


def check_kernels(kernels: Iterable[Kernel[..., Any]], device: torch.device) -> list[str]:
    """Sets aside the kernels that fail, and gives a warning for each."""
    warnings = []
    for kernel in kernels:
        if kernel.is_compiled and (fault := _fault_of(kernel, device)):
            kernel.is_trusted = False
            warnings.append(
                f"The kernel {kernel.name} failed its check at start ({fault}), so PyTorch's "
                "slower ops are used in its place."
            )
    return warnings
