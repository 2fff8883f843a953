"""Writes a random model of OLMoE-1B-7B's shape, a block at a time: FOLDER LAYERS TOKENIZER."""

import json
import sys
from collections.abc import Iterator
from pathlib import Path

import torch
from safetensors.torch import save_file
from torch import Tensor
from transformers import AutoTokenizer, OlmoeConfig

WIDTH, CHANNELS, EXPERTS, VOCABULARY = 2048, 1024, 64, 50304


def matrix(rows: int, columns: int) -> Tensor:
    return torch.empty(rows, columns).normal_(std=0.02).bfloat16()


def block() -> Iterator[tuple[str, Tensor]]:
    for name in (
        "input_layernorm",
        "post_attention_layernorm",
        "self_attn.q_norm",
        "self_attn.k_norm",
    ):
        yield name, torch.ones(WIDTH, dtype=torch.bfloat16)
    for name in "qkvo":
        yield f"self_attn.{name}_proj", matrix(WIDTH, WIDTH)
    yield "mlp.gate", matrix(EXPERTS, WIDTH)
    for expert in range(EXPERTS):
        yield f"mlp.experts.{expert}.gate_proj", matrix(CHANNELS, WIDTH)
        yield f"mlp.experts.{expert}.up_proj", matrix(CHANNELS, WIDTH)
        yield f"mlp.experts.{expert}.down_proj", matrix(WIDTH, CHANNELS)


def shards(layers: int) -> Iterator[dict[str, Tensor]]:
    yield {
        "model.embed_tokens.weight": matrix(VOCABULARY, WIDTH),
        "model.norm.weight": torch.ones(WIDTH, dtype=torch.bfloat16),
        "lm_head.weight": matrix(VOCABULARY, WIDTH),
    }
    for layer in range(layers):
        yield {f"model.layers.{layer}.{name}.weight": tensor for name, tensor in block()}


def main(folder: Path, layers: int, tokenizer: str) -> None:
    torch.manual_seed(0)
    config = OlmoeConfig()
    config.update({"num_hidden_layers": layers, "intermediate_size": CHANNELS, "dtype": "bfloat16"})
    config.save_pretrained(folder)
    AutoTokenizer.from_pretrained(tokenizer).save_pretrained(folder)
    weight_map: dict[str, str] = {}
    for number, tensors in enumerate(shards(layers), start=1):
        name = f"model-{number:05}-of-{layers + 1:05}.safetensors"
        save_file(tensors, folder / name, metadata={"format": "pt"})
        weight_map.update(dict.fromkeys(tensors, name))
    index = {"metadata": {}, "weight_map": weight_map}
    (folder / "model.safetensors.index.json").write_text(json.dumps(index))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
