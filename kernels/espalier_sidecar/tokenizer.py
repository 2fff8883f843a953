"""A model's own tokenizer."""

from functools import lru_cache
from typing import Any

from transformers import AutoTokenizer

from .errors import InputError


@lru_cache(maxsize=2)
def open_tokenizer(folder: str) -> Any:
    try:
        return AutoTokenizer.from_pretrained(folder, trust_remote_code=False, local_files_only=True)
    except Exception as error:
        raise InputError(
            f"transformers cannot load the model's tokenizer: {error}. "
            "Save it into the model's folder again with save_pretrained."
        ) from error
