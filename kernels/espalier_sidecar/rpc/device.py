"""What the sidecar runs on."""

import os
from dataclasses import dataclass
from pathlib import Path

import torch

from ..native import library
from ..native.self_check import check_kernels
from ..native.table import KERNELS

GPU_FILES = Path("/dev")


@dataclass(frozen=True)
class Device:
    place: torch.device
    name: str
    # The instruction set decides this, and not a timing, so one machine always gives one answer.
    is_faster_in_bfloat16: bool
    warnings: list[str]

    @property
    def memory_bytes(self) -> int:
        if self.place.type == "cpu":
            return 0
        return int(torch.cuda.get_device_properties(self.place).total_memory)

    def used_bytes(self) -> int:
        """Gives 0 on a CPU whose system does not say."""
        if self.place.type != "cpu":
            return torch.cuda.memory_reserved(self.place)
        try:
            resident_pages = int(Path("/proc/self/statm").read_bytes().split()[1])
        except OSError:
            return 0
        return resident_pages * os.sysconf("SC_PAGE_SIZE")


def _refuse_unused_gpu() -> None:
    """PyTorch takes the CPU in silence where it cannot use the machine's GPU."""
    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if is_hidden or not any(GPU_FILES.glob("nvidia[0-9]*")):
        return
    cause = (
        f"this PyTorch needs a driver for CUDA {torch.version.cuda}. Update the driver"
        if torch.version.cuda
        else "this PyTorch is built for CPUs only. Install a build for CUDA"
    )
    raise SystemExit(
        f"This machine has an NVIDIA GPU that PyTorch cannot use: {cause}, or name a Python that "
        "has a working PyTorch in ESPALIER_SIDECAR_PYTHON. "
        'To use the CPU, set CUDA_VISIBLE_DEVICES="".'
    )


def _gpu_of(rank: int, ranks: int) -> torch.device:
    if ranks > torch.cuda.device_count():
        raise SystemExit(
            f"ESPALIER_RANKS is {ranks}, and each rank needs a GPU of its own. Set it to at most "
            f"{torch.cuda.device_count()}, or make more GPUs visible."
        )
    torch.cuda.set_device(rank)
    # cuDNN's attention has no deterministic backward pass.
    torch.backends.cuda.enable_cudnn_sdp(False)
    return torch.device("cuda", rank)


def open_device(
    cpu_kernels: Path, cuda_kernels: Path | None, rank: int = 0, ranks: int = 1
) -> Device:
    """Chooses the rank's GPU if there are any, and loads and checks the kernels for it."""
    if torch.cuda.is_available():
        place = _gpu_of(rank, ranks)
        name = f"cuda ({torch.cuda.get_device_name(place)})"
        has_bfloat16 = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        place, name = torch.device("cpu"), "cpu"
        has_bfloat16 = torch.cpu._is_avx512_bf16_supported()
        _refuse_unused_gpu()
    warnings = library.load(place, cpu_kernels, cuda_kernels) + check_kernels(KERNELS, place)
    return Device(place, name, has_bfloat16, warnings)
