"""A checkpoint opened in its stock transformers class."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from .batch import Batch
from .errors import InputError, is_out_of_memory
from .fused.attention import fuse_attention
from .fused.modules import fuse_modules
from .fused.tables import narrow_tables
from .generated import sidecar_pb2 as proto
from .loader.modeling_espalier import compressed_class

# Logits are made this many at a time, however long the batch is: 8 MB on a CPU, where they then
# stay in the cache, and 256 MB on a GPU.
LOGITS_PER_CHUNK = {"cpu": 1 << 21, "cuda": 1 << 26}
# With fewer, the product would wait for the head's weights to arrive from memory.
LEAST_ROWS_PER_CHUNK = 256


def _load(folder: str, architecture: str, device: torch.device) -> Any:
    try:
        # The implementations are named here because a config could name code on the hub.
        module, loading = compressed_class(architecture).from_pretrained(
            folder,
            dtype=torch.float32 if device.type == "cpu" else "auto",
            attn_implementation="sdpa",
            experts_implementation=None,
            use_safetensors=True,
            local_files_only=True,
            ignore_mismatched_sizes=True,
            output_loading_info=True,
        )
    except Exception as error:
        if is_out_of_memory(error):
            raise
        raise InputError(f"transformers cannot load the model: {error}") from error

    mismatched = (name for name, *_ in loading["mismatched_keys"])
    faulty = sorted([*loading["missing_keys"], *mismatched])
    if faulty:
        raise InputError(
            f"The weights do not match config.json: {len(faulty)} tensors are missing or have "
            f"another shape, such as {faulty[0]}. Save the model again with save_pretrained."
        )
    return module.to(device)


def _is_inside(site: str, module: str) -> bool:
    return site == module or site.startswith(f"{module}.")


class Model:
    def __init__(self, request: proto.OpenModelRequest, device: torch.device) -> None:
        self.module = _load(request.folder, request.architecture, device)
        if not request.keep_packed:
            self.module.decode_weights()
        self.module.eval().requires_grad_(False)
        self._body = self.module.get_submodule(self.module.base_model_prefix)
        self._head = self.module.get_submodule("lm_head")
        fuse_modules(self.module, device)
        fuse_attention(self._body, device)
        if request.keep_packed:
            narrow_tables(self.module)

        # As loaded: reading them from their modules would give an overlay's stand-ins.
        self.parameters: dict[str, Tensor] = {
            **dict(self.module.named_parameters(remove_duplicate=False)),
            **dict(self.module.named_buffers()),
        }
        self.width = self.parameters["lm_head.weight"].shape[1]
        self._blocks = [(block.module, block.second_half) for block in request.blocks]
        # The modules whose outputs can be reused, in the order in which they finish.
        self.parts: list[nn.Module] = [
            self.module.get_submodule(name)
            for block in request.blocks
            for name in (block.first_half, block.module)
        ]
        self.part_of = cache(self._find_part)

    def _find_part(self, site: str) -> int | None:
        """The first part whose output a change at this site can reach, if it lies in a block."""
        for index, (block, second_half) in enumerate(self._blocks):
            if _is_inside(site, block):
                return 2 * index + _is_inside(site, second_half)
        return None

    def state_bytes(self, batch: Batch) -> int:
        """Of one part's output."""
        return batch.tokens.numel() * self.parameters["lm_head.weight"][0].nbytes

    def hidden_states(self, batch: Batch) -> Tensor:
        """What the output head reads, at the positions whose predictions count."""
        states: Tensor = self._body(input_ids=batch.tokens, use_cache=False).last_hidden_state
        return states.flatten(0, 1).index_select(0, batch.predicting)

    def last_state(self, tokens: Tensor, past: Any) -> Tensor:
        """What the output head reads after these tokens, which follow those in the cache."""
        outputs = self._body(input_ids=tokens[None], past_key_values=past, use_cache=True)
        state: Tensor = outputs.last_hidden_state[:, -1]
        return state

    def logits(self, hidden_states: Tensor) -> Tensor:
        logits: Tensor = self._head(hidden_states)
        return logits.float()

    def chunks(self, positions: int) -> Iterator[slice]:
        head = self.parameters["lm_head.weight"]
        rows = max(LEAST_ROWS_PER_CHUNK, LOGITS_PER_CHUNK[head.device.type] // len(head))
        for start in range(0, positions, rows):
            yield slice(start, start + rows)
