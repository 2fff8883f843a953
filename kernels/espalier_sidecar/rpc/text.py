"""The RPCs on a model's tokenizer."""

from ..generated import sidecar_pb2 as proto
from ..tokenizer import describe, open_tokenizer, render_chat, text_of
from .state import Call, State


def tokenize(_state: State, request: proto.TokenizeRequest, _call: Call) -> proto.TokenizeResponse:
    tokenizer = open_tokenizer(request.folder)
    encoded = tokenizer(list(request.texts), add_special_tokens=request.special_tokens)
    return proto.TokenizeResponse(
        texts=[proto.TokenizeResponse.Tokens(ids=ids) for ids in encoded["input_ids"]],
        end_of_text=tokenizer.eos_token_id,
    )


def detokenize(
    _state: State, request: proto.DetokenizeRequest, _call: Call
) -> proto.DetokenizeResponse:
    tokenizer = open_tokenizer(request.folder)
    return proto.DetokenizeResponse(
        texts=[text_of(tokenizer, sequence.ids) for sequence in request.sequences]
    )


def render_chats(
    _state: State, request: proto.RenderChatsRequest, _call: Call
) -> proto.RenderChatsResponse:
    tokenizer = open_tokenizer(request.folder)
    chats = request.chats if tokenizer.chat_template else []
    return proto.RenderChatsResponse(
        chats=[render_chat(tokenizer, chat) for chat in chats], end_of_text=tokenizer.eos_token
    )


def describe_tokenizer(
    _state: State, request: proto.DescribeTokenizerRequest, _call: Call
) -> proto.DescribeTokenizerResponse:
    return describe(request.folder)
