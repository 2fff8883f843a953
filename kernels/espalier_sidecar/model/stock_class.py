"""What both ways of opening a checkpoint ask of its stock transformers class."""

from collections.abc import Callable, Sequence
from typing import Any

import torch

from ..errors import InputError, is_out_of_memory


def runs_as_stored(device: torch.device) -> bool:
    """A GPU runs a model in the dtype of its files, and a CPU in FP32."""
    return device.type != "cpu"


def implementations(model_class: Any) -> dict[str, str | None]:
    """The implementations are named here, because a config could name code on the hub."""
    attention = "sdpa" if model_class._supports_sdpa else "eager"
    return {"attn_implementation": attention, "experts_implementation": None}


def refusing_bad_input(build: Callable[[], Any], action: str = "load") -> Any:
    try:
        return build()
    except Exception as error:
        if is_out_of_memory(error):
            raise
        raise InputError(f"transformers cannot {action} the model: {error}") from error


def refuse_mismatches(names: Sequence[str]) -> None:
    if names:
        raise InputError(
            f"The weights do not match config.json: {len(names)} tensors are missing or have "
            f"another shape, such as {min(names)}. Save the model again with save_pretrained."
        )


def without_extra_outputs(model: Any) -> Any:
    """A config may ask for extra outputs, as after training with a load-balancing loss."""
    for config in (model.config, model.config.get_text_config()):
        for name in ("output_router_logits", "output_hidden_states", "output_attentions"):
            if getattr(config, name, False):
                setattr(config, name, False)
        config.return_dict = True
    return model
