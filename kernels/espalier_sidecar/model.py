"""A checkpoint opened in its stock transformers class."""

from collections.abc import Iterator, Mapping
from functools import cache, partial
from inspect import signature
from typing import Any

import torch
from torch import Tensor, nn

from .batch import Batch
from .fused.attention import fuse_attention
from .fused.modules import fuse_modules
from .fused.narrow import narrow_tables, read_matrices_narrow, widen_all_but_matrices
from .generated import sidecar_pb2 as proto
from .loader.espalier_ops import DTYPES
from .loader.modeling_espalier import owner_of
from .opening import StoredWeight, open_paged, open_whole
from .paging import Pager

# Logits are made this many at a time, however long the batch is: 8 MB on a CPU, where they then
# stay in the cache, and 256 MB on a GPU.
LOGITS_PER_CHUNK = {"cpu": 1 << 21, "cuda": 1 << 26}
# With fewer, the product would wait for the head's weights to arrive from memory.
LEAST_ROWS_PER_CHUNK = 256


def _is_inside(site: str, module: str) -> bool:
    return site == module or site.startswith(f"{module}.")


class Model:
    def __init__(
        self,
        request: proto.OpenModelRequest,
        device: torch.device,
        weights: Mapping[str, StoredWeight],
        pager: Pager,
    ) -> None:
        self._block_sites = [block.module for block in request.blocks]
        self.block_of = cache(self._find_block)
        self.is_paged = bool(weights)

        def page_of(site: str) -> object:
            # What lies outside the blocks is one page for all models, whose heads run in turns.
            block = self.block_of(site)
            return None if block is None else (request.folder, block)

        if self.is_paged:
            self.module = open_paged(request, device, weights, pager, page_of)
        else:
            cpu_type = DTYPES[request.narrow_type or "F32"]
            self.module = open_whole(request, device, cpu_type)
        is_narrow = bool(request.narrow_type) and device.type == "cpu"
        if is_narrow:
            widen_all_but_matrices(self.module)
        if not request.keep_packed:
            self.module.decode_weights()
        self.module.eval().requires_grad_(False)
        self._body = self.module.get_submodule(self.module.base_model_prefix)
        self._head = self.module.get_submodule("lm_head")
        is_recurrent = "cache_params" in signature(self._body.forward).parameters
        self._cache_argument = "cache_params" if is_recurrent else "past_key_values"
        # A tap that rounds would turn a stand-in's last bits into another code than a user gets.
        if not (getattr(self.module.config, "espalier", None) or {}).get("taps"):
            fuse_modules(self.module, device)
            fuse_attention(self._body, device)
        if is_narrow:
            read_matrices_narrow(self.module)
        elif request.keep_packed:
            narrow_tables(self.module)

        # Only its shape and type are kept, since a packed head has no such tensor.
        head: Any = dict(self._head.named_parameters()).get("weight")
        head = self._head.weight if head is None else head
        self._head_weight = head.new_empty(()).expand(head.shape)
        self.width = self._head_weight.shape[1]
        self.blocks: list[nn.Module] = list(map(self.module.get_submodule, self._block_sites))
        self._halves = [(block.first_half, block.second_half) for block in request.blocks]
        self._part_sites = [
            site for block in request.blocks for site in (block.first_half, block.module) if site
        ]
        # The modules whose outputs can be reused, in the order in which they finish.
        self.parts: list[nn.Module] = list(map(self.module.get_submodule, self._part_sites))
        self.part_of = cache(self._find_part)
        self._owner_of = cache(partial(owner_of, self.module))

    def _find_block(self, site: str) -> int | None:
        blocks = enumerate(self._block_sites)
        return next((index for index, block in blocks if _is_inside(site, block)), None)

    def _find_part(self, site: str) -> int | None:
        """The first part whose output a change at this site can reach, if it lies in a block."""
        block = self.block_of(site)
        if block is None:
            return None
        first_half, second_half = self._halves[block]
        is_late = not first_half or _is_inside(site, second_half)
        return self._part_sites.index(self._block_sites[block] if is_late else first_half)

    def parameter(self, site: str) -> Tensor:
        """As loaded: reading it from its module would give an overlay's stand-in."""
        module, name = self._owner_of(site)
        tensor = (module._buffers if name in module._buffers else module._parameters)[name]
        assert tensor is not None
        return tensor

    def state_bytes(self, batch: Batch) -> int:
        """Of one part's output."""
        return batch.tokens.numel() * int(self._head_weight[0].nbytes)

    def hidden_states(self, batch: Batch) -> Tensor:
        """What the output head reads, at the positions whose predictions count."""
        states: Tensor = self._body(input_ids=batch.tokens, use_cache=False).last_hidden_state
        return states.flatten(0, 1).index_select(0, batch.predicting)

    def last_state(self, tokens: Tensor, past: Any, **options: Any) -> Tensor:
        """What the output head reads after each row of tokens, which follow those in the cache."""
        options[self._cache_argument] = past
        outputs = self._body(input_ids=tokens, use_cache=True, **options)
        state: Tensor = outputs.last_hidden_state[:, -1]
        return state

    def logits(self, hidden_states: Tensor) -> Tensor:
        logits: Tensor = self._head(hidden_states)
        return logits.float()

    def chunks(self, positions: int) -> Iterator[slice]:
        head = self._head_weight
        rows = max(LEAST_ROWS_PER_CHUNK, LOGITS_PER_CHUNK[head.device.type] // len(head))
        for start in range(0, positions, rows):
            yield slice(start, start + rows)
