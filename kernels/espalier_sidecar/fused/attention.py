"""Replaces the attention function that a stock attention module calls."""

from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AttentionInterface
from transformers.integrations.sdpa_attention import sdpa_attention_forward

from ..generated.constants import MAX_HEAD_DIM
from ..linear import needs_gradient
from ..native.attention import attention
from ..native.operands import takes_dtype

IMPLEMENTATION = "espalier"
# The CPU form gives each query a lane. The CUDA form gives each a block, and leaves more than one
# to PyTorch's tensor cores.
LEAST_QUERIES_ON_CPU = 8
MASKING_FIELDS = ("sliding_window", "attention_chunk_size", "index_topk", "keep_window_size")
UNMASKED_LAYERS = {"full_attention", "linear_attention", "attention", "mamba", "mlp", "moe"}


def _attend(
    module: nn.Module, query: Tensor, key: Any, value: Any, mask: Tensor | None, **kwargs: Any
) -> tuple[Tensor, None]:
    # Sequences of different lengths each bring their own keys and values.
    if isinstance(key, list):
        rows = zip(query.split(1), key, value, strict=True)
        return torch.cat([_attend(module, *row, None, **kwargs)[0] for row in rows]), None

    if query.is_cpu and torch.is_autocast_enabled("cpu"):
        # PyTorch's attention on the CPU is several times slower in BF16, above all backwards.
        with torch.autocast("cpu", enabled=False):
            return _attend(module, query.float(), key.float(), value.float(), mask, **kwargs)

    _, _, queries, head_dim = query.shape
    suits = (
        mask is None
        and kwargs.get("position_bias") is None
        and (queries >= LEAST_QUERIES_ON_CPU if query.is_cpu else queries == 1)
        and head_dim == value.shape[3] <= MAX_HEAD_DIM
        and takes_dtype(query.dtype)
        and not needs_gradient(query, key, value)
    )
    if suits and attention.is_compiled:
        return attention(query, key, value, kwargs.get("scaling") or head_dim**-0.5), None
    return sdpa_attention_forward(module, query, key, value, mask, **kwargs)


def _is_plainly_causal(body: Any) -> bool:
    """A trial on a few tokens would not show a mask that only longer text needs."""
    config = body.config
    return (
        config._attn_implementation == "sdpa"
        and not any(getattr(config, field, None) for field in MASKING_FIELDS)
        and set(getattr(config, "layer_types", None) or ()) <= UNMASKED_LAYERS
    )


def fuse_attention(body: Any, undo: ExitStack) -> None:
    # The warning reads the tokens back from the device at every pass. Our padding needs no mask.
    body.warn_if_padding_and_no_attention_mask = lambda *_: None
    # transformers builds no mask for an implementation that it does not know. That spares each
    # pass a wait for the device, and is right only where attention is plainly causal.
    if not body.config.sub_configs and _is_plainly_causal(body):
        AttentionInterface.register(IMPLEMENTATION, _attend)
        body.config._attn_implementation = IMPLEMENTATION
        undo.callback(setattr, body.config, "_attn_implementation", "sdpa")
