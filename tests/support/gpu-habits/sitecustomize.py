"""Gives a sidecar on the CPU the habit of a GPU that GPU_HABIT names."""

import os
from pathlib import Path

import torch

habit = os.environ["GPU_HABIT"]

if habit == "bfloat16":
    from espalier_sidecar.model import stock_class

    stock_class.runs_as_stored = lambda device: True

if habit == "poisoned":

    def synchronize():
        raise RuntimeError("CUDA error: an illegal memory access was encountered")

    torch.cpu.synchronize = synchronize

if habit == "unusable":
    from espalier_sidecar.rpc import device

    device.GPU_FILES = Path(os.environ["GPU_FILES"])
