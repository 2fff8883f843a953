"""Compares every kernel with its reference, and times both: CPU_LIBRARY CUDA_LIBRARY real|small."""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from espalier_sidecar.native.kernel import Kernel
from espalier_sidecar.native.self_check import normal_draws, results_and_gradients
from espalier_sidecar.native.table import KERNELS
from espalier_sidecar.rpc.device import open_device
from real_sizes import REAL, SMALL, Arguments
from torch import Tensor

# Tolerances are shares of the largest value.
TOLERANCES = {torch.float32: 1e-4, torch.bfloat16: 3e-2}
# These choose between candidates, and among millions of choices a few are ties to the last bit.
CHOOSING = {"bestScale", "fitGroups", "routing"}
MOST_OTHER_CHOICES = 2e-3
REPEATS = 5


def share_wrong(actual: Tensor, expected: Tensor) -> float:
    allowed = TOLERANCES.get(expected.dtype, 0) * expected.abs().max()
    is_right = (actual.to(expected.dtype) - expected).abs() <= allowed
    return float((~is_right).sum()) / is_right.numel()


@torch.no_grad()
def milliseconds(
    form: Callable[..., Any], arguments: tuple[Any, ...], device: torch.device
) -> float:
    backend = torch.get_device_module(device)
    backend.synchronize()
    started = time.perf_counter()
    for _ in range(REPEATS):
        form(*arguments)
    backend.synchronize()
    return 1000 * (time.perf_counter() - started) / REPEATS


def check(kernel: Kernel[..., Any], arguments: tuple[Any, ...], device: torch.device) -> bool:
    forms = (kernel.compiled, kernel.reference)
    actual, expected = (results_and_gradients(form, arguments) for form in forms)
    wrong = max(share_wrong(*pair) for pair in zip(actual, expected, strict=True))
    is_right = wrong <= (MOST_OTHER_CHOICES if kernel.name in CHOOSING else 0)
    ours, theirs = (milliseconds(form, arguments, device) for form in forms)
    first = f"{list(arguments[0].shape)} {str(arguments[0].dtype).removeprefix('torch.')}"
    verdict = "ok" if is_right else f"WRONG in {wrong:.2%}"
    print(f"{kernel.name:16}{first:34}{ours:10.3f}{theirs:14.3f}  {verdict}", flush=True)
    return is_right


def main(cpu_library: str, cuda_library: str, size: str) -> None:
    device = open_device(Path(cpu_library), Path(cuda_library) if cuda_library else None)
    if device.warnings:
        sys.exit("\n".join(device.warnings))
    arguments = Arguments(normal_draws(device.place), REAL if size == "real" else SMALL)
    print(f"{'Kernel':16}{'First argument':34}{'ms':>10}{'Reference, ms':>14}")
    verdicts = [
        check(kernel, one, device.place) for kernel in KERNELS for one in arguments.of(kernel.name)
    ]
    sys.exit(0 if all(verdicts) else "Some kernels differ from their references.")


if __name__ == "__main__":
    main(*sys.argv[1:])
