"""A checkpoint opened in its stock transformers class."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from .batch import Batch
from .errors import InputError
from .loader.modeling_espalier import compressed_class

# Logits are made this many at a time (256 MB in FP32), however long the batch is.
LOGITS_PER_CHUNK = 1 << 26


def _load(folder: str, architecture: str, device: torch.device) -> nn.Module:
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
    except (MemoryError, torch.OutOfMemoryError):
        raise
    except Exception as error:
        raise InputError(f"transformers cannot load the model: {error}") from error

    mismatched = (name for name, *_ in loading["mismatched_keys"])
    faulty = sorted([*loading["missing_keys"], *mismatched])
    if faulty:
        raise InputError(
            f"The weights do not match config.json: {len(faulty)} tensors are missing or have "
            f"another shape, such as {faulty[0]}. Save the model again with save_pretrained."
        )
    decoded: nn.Module = module.to(device).decode_weights()
    return decoded.eval().requires_grad_(False)


class Model:
    def __init__(
        self, folder: str, architecture: str, blocks: Sequence[str], device: torch.device
    ) -> None:
        self.module = _load(folder, architecture, device)
        # As loaded: reading them from their modules would give an overlay's stand-ins.
        self.parameters = dict(self.module.named_parameters(remove_duplicate=False))
        self.block_names = list(blocks)
        self.blocks = [self.module.get_submodule(name) for name in blocks]
        self._body = self.module.get_submodule(str(self.module.base_model_prefix))
        self._head = self.module.get_submodule("lm_head")

    def block_of(self, site: str) -> int | None:
        for index, name in enumerate(self.block_names):
            if f"{site}.".startswith(f"{name}."):
                return index
        return None

    def hidden_states(self, batch: Batch) -> Tensor:
        """What the output head reads, at the positions whose predictions count."""
        states: Tensor = self._body(input_ids=batch.tokens, use_cache=False).last_hidden_state
        return states.flatten(0, 1).index_select(0, batch.predicting)

    def logits(self, hidden_states: Tensor) -> Tensor:
        logits: Tensor = self._head(hidden_states)
        return logits.float()

    def chunks(self, positions: int) -> Iterator[slice]:
        rows = max(1, LOGITS_PER_CHUNK // len(self.parameters["lm_head.weight"]))
        for start in range(0, positions, rows):
            yield slice(start, start + rows)
