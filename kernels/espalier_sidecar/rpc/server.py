"""Serves the handlers over gRPC, and turns their failures into statuses."""

import hmac
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import grpc

from ..generated import sidecar_pb2 as proto
from ..generated.constants import ACCOUNT_HEADER, INSTANCE_HEADER, KEY_HEADER, MEMORY_TRAILER
from ..usage import charged
from .failures import failure_of
from .group import on_every_rank
from .service import HANDLERS, SERVICE
from .state import State

MAX_MESSAGE_BYTES = 1 << 30


@contextmanager
def _serving(state: State, rpc: str, call: grpc.ServicerContext) -> Iterator[None]:
    metadata = {key: str(value) for key, value in call.invocation_metadata()}
    own_key = os.environ.get("ESPALIER_SIDECAR_KEY", "").encode()
    if own_key and not hmac.compare_digest(own_key, metadata.get(KEY_HEADER, "").encode()):
        call.abort(grpc.StatusCode.UNAUTHENTICATED, "The sidecar serves only its own worker.")
    expected = metadata.get(INSTANCE_HEADER, state.instance)
    if expected != state.instance:
        call.abort(grpc.StatusCode.ABORTED, "The sidecar has restarted and lost its handles.")
    try:
        with charged(metadata.get(ACCOUNT_HEADER), rpc):
            yield
        call.set_trailing_metadata(((MEMORY_TRAILER, str(state.hardware.used_bytes())),))
    except Exception as error:
        status, details = failure_of(state.device, error)
        call.abort(grpc.StatusCode[status], details)


def _handler(state: State, rpc: Any) -> "grpc.RpcMethodHandler[Any, Any]":
    handle = HANDLERS[rpc.name]

    def unary(request: Any, call: grpc.ServicerContext) -> Any:
        with _serving(state, rpc.name, call), on_every_rank(state, rpc.name, request):
            return handle(state, request, call)

    def streaming(request: Any, call: grpc.ServicerContext) -> Iterator[Any]:
        with _serving(state, rpc.name, call), on_every_rank(state, rpc.name, request):
            yield from handle(state, request, call)

    parse = getattr(proto, rpc.input_type.name).FromString
    serialize = getattr(proto, rpc.output_type.name).SerializeToString
    if rpc.server_streaming:
        return grpc.unary_stream_rpc_method_handler(streaming, parse, serialize)
    return grpc.unary_unary_rpc_method_handler(unary, parse, serialize)


def start_server(state: State, socket: str, executor: ThreadPoolExecutor) -> grpc.Server:
    handlers = {rpc.name: _handler(state, rpc) for rpc in SERVICE.methods}
    server = grpc.server(
        executor,
        handlers=[grpc.method_handlers_generic_handler(SERVICE.full_name, handlers)],
        options=[("grpc.max_receive_message_length", MAX_MESSAGE_BYTES)],
    )
    server.add_insecure_port(f"unix:{socket}")
    server.start()
    return server
