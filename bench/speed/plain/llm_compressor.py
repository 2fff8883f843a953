"""GPTQ, AWQ and W8A8 in llm-compressor. This runs in an environment that has that package."""

import contextlib
import sys
import time
from importlib import import_module
from importlib.metadata import version
from typing import Any
from unittest import mock

import torch
from torch import nn
from transformers import AutoTokenizer
from transformers.pytorch_utils import Conv1D

from .setup import load


def _with_linears(model: Any) -> Any:
    """llm-compressor quantizes only Linear modules."""
    for name, module in list(model.named_modules()):
        if isinstance(module, Conv1D):
            linear = nn.Linear(module.nx, module.nf)
            linear.weight, linear.bias = nn.Parameter(module.weight.T.contiguous()), module.bias
            model.set_submodule(name, linear)
    return model


def mean_kl(parent: Any, model: Any, windows: list[list[int]]) -> float:
    total = 0.0
    for window in torch.tensor(windows).split(1):
        p, q = (one(window).logits[0, :-1].log_softmax(-1) for one in (parent, model))
        total += float((p.exp() * (p - q)).sum(-1).mean())
    return total / len(windows)


def _recipe(method: str, weights: dict[str, Any]) -> list[Any]:
    quantization = import_module("llmcompressor.modifiers.quantization")
    ignore = ["lm_head", "re:.*mlp.gate$", "re:.*router.*"]
    # These two are the recipes of llm-compressor's own examples.
    if method == "fp8":
        return [
            quantization.QuantizationModifier(targets="Linear", scheme="FP8_DYNAMIC", ignore=ignore)
        ]
    if method == "int8":
        smoothing = import_module("llmcompressor.modifiers.transform.smoothquant")
        return [
            smoothing.SmoothQuantModifier(smoothing_strength=0.8),
            quantization.GPTQModifier(targets="Linear", scheme="W8A8", ignore=ignore),
        ]
    scheme = {
        "config_groups": {"group_0": {"targets": ["Linear"], "weights": weights}},
        "ignore": ignore,
    }
    if method == "gptq":
        return [quantization.GPTQModifier(**scheme)]
    # llm-compressor's own examples search with and without the weights' magnitudes.
    awq = import_module("llmcompressor.modifiers.transform.awq").AWQModifier(duo_scaling="both")
    return [awq, quantization.QuantizationModifier(**scheme)]


class LlmCompressor:
    def name(self) -> str:
        return f"llm-compressor {version('llmcompressor')}"

    def quantize(
        self,
        method: str,
        folder: str,
        calibration: list[list[int]],
        held_out: list[list[int]],
        weights: dict[str, Any],
        batch: int,
    ) -> dict[str, float]:
        """The seconds leave out imports, loading and saving."""
        # Its AWQ pins memory, which PyTorch refuses on a machine with no GPU.
        unpinned = mock.patch.object(torch.Tensor, "pin_memory", lambda tensor: tensor)
        # llm-compressor's logs would mix with the replies.
        with contextlib.redirect_stdout(sys.stderr), unpinned:
            oneshot = import_module("llmcompressor").oneshot
            masks = [[1] * len(window) for window in calibration]
            columns = {"input_ids": calibration, "attention_mask": masks}
            dataset = import_module("datasets").Dataset.from_dict(columns)
            model, tokenizer = _with_linears(load(folder)), AutoTokenizer.from_pretrained(folder)
            started = time.perf_counter()
            oneshot(
                model=model,
                processor=tokenizer,
                dataset=dataset,
                recipe=_recipe(method, weights),
                batch_size=batch,
                num_calibration_samples=len(calibration),
            )
            seconds = time.perf_counter() - started
            with torch.no_grad():
                return {"seconds": seconds, "kl": mean_kl(load(folder), model, held_out)}
