"""A model's own tokenizer."""

import json
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from transformers import AutoTokenizer, TokenizersBackend

from .errors import InputError
from .generated import sidecar_pb2 as proto

KEPT_TOKENIZERS = 8
ROLES = ("bos", "eos", "pad", "unk")
PLAIN_TEXT = "the rain in the north is not so warm as it was"


class Loaded(NamedTuple):
    tokenizer: Any
    has_wrong_class: bool


def _ids(tokenizer: Any, text: str) -> list[int]:
    ids: list[int] = tokenizer(text, add_special_tokens=False)["input_ids"]
    return ids


def _keeps_text(tokenizer: Any) -> bool:
    text: str = tokenizer.decode(_ids(tokenizer, PLAIN_TEXT))
    return text.strip() == PLAIN_TEXT


def _from_files(folder: str) -> Loaded:
    """A tokenizer class takes only the vocabulary of tokenizer.json, and may not suit it."""
    options: dict[str, Any] = {"trust_remote_code": False, "local_files_only": True}
    tokenizer = AutoTokenizer.from_pretrained(folder, **options)
    if not _keeps_text(tokenizer) and Path(folder, "tokenizer.json").exists():
        as_saved = TokenizersBackend.from_pretrained(folder, **options)
        if _keeps_text(as_saved):
            return Loaded(as_saved, has_wrong_class=True)
    return Loaded(tokenizer, has_wrong_class=False)


@lru_cache(KEPT_TOKENIZERS)
def _load(folder: str) -> Loaded:
    try:
        loaded = _from_files(folder)
    except Exception as error:
        raise InputError(
            f"transformers cannot load the model's tokenizer: {error}. "
            "Save it into the model's folder again with save_pretrained."
        ) from error
    tokenizer = loaded.tokenizer
    if _ids(tokenizer, PLAIN_TEXT) == _ids(tokenizer, PLAIN_TEXT.replace(" ", "")):
        raise InputError(
            f"The model's tokenizer loses text: as a {type(tokenizer).__name__}, it gives words "
            "the same tokens with and without their spaces. Check tokenizer_class in "
            "tokenizer_config.json, or copy the original model's tokenizer files."
        )
    return loaded


def open_tokenizer(folder: str) -> Any:
    return _load(folder).tokenizer


def _end_of_turn(tokenizer: Any) -> int | None:
    chat = [{"role": "user", "content": "?"}, {"role": "assistant", "content": PLAIN_TEXT}]
    try:
        text = tokenizer.apply_chat_template(chat, tokenize=False)
    except Exception:
        # There is no template, or it refuses such a chat.
        return None
    _, _, ending = text.partition(PLAIN_TEXT)
    added = tokenizer.added_tokens_decoder
    return next((id for id in _ids(tokenizer, ending) if id in added and added[id].special), None)


def describe(folder: str) -> proto.DescribeTokenizerResponse:
    tokenizer, has_wrong_class = _load(folder)
    named = {role: getattr(tokenizer, f"{role}_token_id") for role in ROLES}
    templates = tokenizer.chat_template or {}
    is_fast = isinstance(tokenizer, TokenizersBackend)
    return proto.DescribeTokenizerResponse(
        definition=tokenizer.backend_tokenizer.to_str() if is_fast else "",
        named_tokens={role: id for role, id in named.items() if id is not None},
        chat_templates={"default": templates} if isinstance(templates, str) else templates,
        end_of_turn=_end_of_turn(tokenizer),
        has_wrong_class=has_wrong_class,
    )


def render_chat(tokenizer: Any, chat: str) -> proto.RenderChatsResponse.Rendering:
    """transformers runs the template in Jinja's sandbox."""
    try:
        text = tokenizer.apply_chat_template(**json.loads(chat), tokenize=False)
        return proto.RenderChatsResponse.Rendering(text=text)
    except Exception as error:
        return proto.RenderChatsResponse.Rendering(error=str(error))


# Counting copies the whole vocabulary, which takes longer than a small model's next token.
_size_of = lru_cache(KEPT_TOKENIZERS)(len)


def text_of(tokenizer: Any, ids: Sequence[int]) -> str:
    # A padded embedding has rows that stand for no token.
    size = _size_of(tokenizer)
    known = [token for token in ids if token < size]
    text: str = tokenizer.decode(
        known, skip_special_tokens=True, clean_up_tokenization_spaces=False
    )
    return text
