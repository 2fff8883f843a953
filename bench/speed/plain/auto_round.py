"""Tuned rounding in auto-round. This runs in its own environment, which has that package."""

import contextlib
import sys
import time
from importlib import import_module
from importlib.metadata import version
from typing import Any

import torch
from transformers import AutoTokenizer

from .llm_compressor import mean_kl
from .setup import load


class AutoRound:
    def name(self) -> str:
        return f"auto-round {version('auto-round')}"

    def quantize(
        self,
        folder: str,
        calibration: list[list[int]],
        held_out: list[list[int]],
        weights: dict[str, Any],
        iterations: int,
    ) -> dict[str, float]:
        """The seconds leave out imports and loading."""
        # Its logs would mix with the replies.
        with contextlib.redirect_stdout(sys.stderr):
            package = import_module("auto_round")
            scheme = package.QuantizationScheme(
                bits=weights["num_bits"], group_size=weights["group_size"], sym=weights["symmetric"]
            )
            model, tokenizer = load(folder), AutoTokenizer.from_pretrained(folder)
            started = time.perf_counter()
            tuned, _ = package.AutoRound(
                model,
                tokenizer=tokenizer,
                scheme=scheme,
                dataset=list(torch.tensor(calibration).split(1)),
                iters=iterations,
                seqlen=len(calibration[0]),
                nsamples=len(calibration),
                device_map="cpu",
                enable_torch_compile=False,
            ).quantize()
            seconds = time.perf_counter() - started
            with torch.no_grad():
                return {"seconds": seconds, "kl": mean_kl(load(folder), tuned.float(), held_out)}
