"""A checkpoint opened in its stock transformers class."""

from collections.abc import Iterator, Mapping
from functools import cache, partial
from inspect import signature
from typing import Any

import torch
from torch import Tensor, nn

from ..fused.half_precision import keep_embeddings_in_half, keep_matrices_in_half
from ..fused.head import widen_logits
from ..generated import sidecar_pb2 as proto
from ..generated.constants import CPU_LOGITS_PER_CHUNK, GPU_LOGITS_PER_CHUNK, LEAST_ROWS_PER_CHUNK
from ..loader.espalier_ops import DTYPES
from ..loader.modeling_espalier import owner_of
from .batch import Batch
from .offloading import BlockOf, Offloader, WeightGroup
from .open_by_programs import StoredWeight, open_by_programs
from .open_whole import open_whole
from .paths import ModulePaths
from .trial import Trial


class Model:
    def __init__(
        self,
        request: proto.OpenModelRequest,
        device: torch.device,
        weights: Mapping[str, StoredWeight],
        offloader: Offloader,
    ) -> None:
        self.paths = ModulePaths(request.blocks)
        self.is_offloaded = request.is_offloaded
        self.offloader = offloader

        def group_of(path: str) -> WeightGroup:
            block = self.paths.block_of(path)
            return None if block is None else BlockOf(request.folder, block)

        if weights:
            self.module = open_by_programs(request, device, weights, offloader, group_of)
        else:
            self.module = open_whole(request, device, DTYPES[request.half_type or "F32"])
        if not request.keep_packed:
            self.module.decode_weights()
        self.module.eval().requires_grad_(False)
        if request.half_type and device.type == "cpu":
            keep_matrices_in_half(self.module, self.paths.projections)
        widen_logits(self.module)
        self.blocks: list[nn.Module] = list(map(self.module.get_submodule, self.paths.blocks))
        self.parts: list[nn.Module] = list(map(self.module.get_submodule, self.paths.parts))

        reads_blocks = not all(weight.stays for weight in weights.values())
        self.trial = Trial(self.module, self.paths.blocks, device, reads_blocks)
        self.stock = self.trial.stock
        self.trial.fuse_and_check(device)
        if request.keep_packed and not weights:
            keep_embeddings_in_half(self.module)

        head = self.module.get_output_embeddings()
        self.head_path = next(
            f"{path}.weight" for path, module in self.module.named_modules() if module is head
        )
        self.hidden_size = self.stock.trial_states.shape[-1]
        is_recurrent = "cache_params" in signature(self.module.forward).parameters
        self._cache_argument = "cache_params" if is_recurrent else "past_key_values"
        # `kv_cache.uses_kv_cache` sets this on first use.
        self.uses_kv_cache: bool | None = None
        self._owner_of = cache(partial(owner_of, self.module))

    def parameter(self, path: str) -> Tensor:
        """Gives the tensor as loaded. Reading it from its module would give an overlay's value."""
        module, name = self._owner_of(path)
        tensor = (module._buffers if name in module._buffers else module._parameters)[name]
        assert tensor is not None
        return tensor

    def state_bytes(self, batch: Batch) -> int:
        """Gives the size of one part's output."""
        return batch.tokens.numel() * self.stock.trial_states[0, 0].nbytes

    def hidden_states(self, batch: Batch) -> Tensor:
        """Gives what `logits` takes, at the positions whose predictions count."""
        states = self.stock.hidden_states(batch.tokens, use_cache=False)
        return states.flatten(0, 1).index_select(0, batch.predicting)

    def last_state(self, tokens: Tensor, past: Any, **options: Any) -> Tensor:
        """Gives what `logits` takes after each row of tokens, which follow those in `past`."""
        if past is not None:
            options[self._cache_argument] = past
        return self.stock.hidden_states(tokens, use_cache=past is not None, **options)[:, -1]

    def logits(self, hidden_states: Tensor) -> Tensor:
        return self.stock.logits(hidden_states)

    def chunks(self, positions: int) -> Iterator[slice]:
        logits = self.stock.trial_logits
        per_chunk = CPU_LOGITS_PER_CHUNK if logits.is_cpu else GPU_LOGITS_PER_CHUNK
        rows = max(LEAST_ROWS_PER_CHUNK, per_chunk // logits.shape[-1])
        for start in range(0, positions, rows):
            yield slice(start, start + rows)
