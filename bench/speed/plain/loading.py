"""Checkpoints as a user loads and runs them."""

from typing import Any

import torch
from transformers import AutoModelForCausalLM


class Loading:
    def __init__(self) -> None:
        self.models: dict[str, Any] = {}

    def load(self, folder: str, rate: float = 0) -> None:
        cut = {"pruning_rate": rate} if rate else {}
        self.models[folder] = AutoModelForCausalLM.from_pretrained(
            folder, dtype=torch.float32, trust_remote_code=True, **cut
        )

    @torch.inference_mode()
    def read(self, folder: str, prompt: list[int]) -> None:
        self.models[folder](torch.tensor([prompt]))
