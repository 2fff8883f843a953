"""What a model remembers of the tokens that it has read while it generates."""

from typing import Any

import torch
from torch import Tensor
from transformers import DynamicCache

from .errors import is_out_of_memory
from .model import Model


def _cache_gives_same_logits(model: Model) -> bool:
    tokens = model.trial_tokens
    expected = model.logits(model.last_state(tokens, None))
    try:
        cache = DynamicCache(config=model.module.config)
        for unread in (tokens[:, :-2], tokens[:, -2:-1], tokens[:, -1:]):
            state = model.last_state(unread, cache)
    except Exception as error:
        if is_out_of_memory(error):
            raise
        return False
    return model.agrees(model.logits(state), expected)


def uses_cache(model: Model) -> bool:
    """Some classes take no KV cache, or only one of their own. A trial on first use tells."""
    if model.uses_cache is None:
        model.uses_cache = _cache_gives_same_logits(model)
    return model.uses_cache


class History:
    """A KV cache or, for a model that cannot use one, the tokens, to be read again at each step."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._tokens: list[Tensor] = []
        self.cache: Any = None

    def next_logits(self, unread: Tensor) -> Tensor:
        model = self._model
        if not uses_cache(model):
            self._tokens.append(unread)
            return model.logits(model.last_state(torch.cat(self._tokens, dim=1), None))
        if self.cache is None:
            self.cache = DynamicCache(config=model.module.config)
        return model.logits(model.last_state(unread, self.cache))
