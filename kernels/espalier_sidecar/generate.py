"""Continues prompts of one length, a token at a time."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .decoding import History
from .loader.espalier_program import Program
from .model import Model
from .overlays import Overlay, applied

# Tokens stay on the device for this many steps, because reading one back makes the host wait.
TOKENS_PER_REPLY = 8


@torch.inference_mode()
def generate(
    model: Model, overlays: Sequence[Overlay], prompts: Tensor, count: int, choose: Program
) -> Iterator[Tensor]:
    history = History(model)
    unread = prompts
    for steps in torch.arange(count, device=prompts.device).split(TOKENS_PER_REPLY):
        tokens = []
        with applied(model.module, overlays):
            for positions in steps.split(1):
                logits = history.next_logits(unread)
                (chosen,) = choose.run({"logits": logits, "positions": positions})
                tokens.append(chosen)
                unread = chosen[:, None]
        yield torch.cat(tokens)
