"""What the sidecar runs on."""

import os
from dataclasses import dataclass
from pathlib import Path

import torch

from ..native import library
from ..native.self_check import check_kernels
from ..native.table import KERNELS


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


def _unused_gpu_warnings() -> list[str]:
    """PyTorch takes the CPU in silence where it cannot use the machine's GPU."""
    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if is_hidden or not any(Path("/dev").glob("nvidia[0-9]*")):
        return []
    cause = (
        f"this PyTorch needs a driver for CUDA {torch.version.cuda}. Update the driver"
        if torch.version.cuda
        else "this PyTorch is built for CPUs only. Install a build for CUDA"
    )
    return [f"The worker has an NVIDIA GPU, and runs on its CPU: {cause}."]


def open_device(cpu_kernels: Path, cuda_kernels: Path | None) -> Device:
    """Chooses the GPU if there is one, and loads and checks the kernels for it."""
    warnings: list[str] = []
    if torch.cuda.is_available():
        place = torch.device("cuda")
        name = f"cuda ({torch.cuda.get_device_name(place)})"
        has_bfloat16 = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        place, name = torch.device("cpu"), "cpu"
        has_bfloat16 = torch.cpu._is_avx512_bf16_supported()
        warnings += _unused_gpu_warnings()
    warnings += library.load(place, cpu_kernels, cuda_kernels) + check_kernels(KERNELS, place)
    return Device(place, name, has_bfloat16, warnings)
