"""The RPCs that generate tokens, for a batch of prompts or for served sequences."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..generated import sidecar_pb2 as proto
from ..generation.adapters import Adapter
from ..generation.generate import generate_tokens
from ..generation.runner import Continuation, Runner
from ..model.model import Model
from ..wire import read_program, read_repeated_program, write_tensor
from .state import Call, State


def generate(
    state: State, request: proto.GenerateRequest, _call: Call
) -> Iterator[proto.GenerateResponse]:
    model = state.handles.get(request.model, Model)
    prompt = torch.tensor(request.prompt, dtype=torch.int64, device=state.device)
    prompts = prompt.view(request.sequences or 1, -1)
    choose = read_repeated_program(request.choose, state.ops)
    overlays = state.overlays(request.overlays)
    with state.offloader.reserving(int(request.cache_bytes)):
        for tokens in generate_tokens(model, overlays, prompts, request.count, choose):
            yield proto.GenerateResponse(tokens=tokens.tolist())


def open_runner(
    state: State, request: proto.OpenRunnerRequest, _call: Call
) -> proto.OpenRunnerResponse:
    model = state.handles.get(request.model, Model)
    runner = Runner(model, state.overlays(request.overlays), state.device)
    return proto.OpenRunnerResponse(handle=state.handles.add(request.scope, runner))


def open_adapter(
    state: State, request: proto.OpenAdapterRequest, _call: Call
) -> proto.OpenAdapterResponse:
    adapter = Adapter(state.handles.get(request.model, Model).module)
    for one in request.replacements:
        adapter.replace(one.path, state.handles.get(one.tensor, Tensor), one.module)
    for addition in request.additions:
        adapter.add(addition.module, read_program(addition.program, state.ops))
    for overlay in request.forwards:
        adapter.replace_forward(overlay.path, read_program(overlay.forward, state.ops))
    return proto.OpenAdapterResponse(handle=state.handles.add(request.scope, adapter))


def open_sequence(
    state: State, request: proto.OpenSequenceRequest, _call: Call
) -> proto.OpenSequenceResponse:
    runner = state.handles.get(request.runner, Runner)
    adapter = state.handles.get(request.adapter, Adapter)
    choose = read_program(request.choose, state.ops)
    sequence = Continuation(runner, adapter, list(request.prompt), choose)
    return proto.OpenSequenceResponse(handle=state.handles.add(request.scope, sequence))


def extend(state: State, request: proto.ExtendRequest, _call: Call) -> proto.ExtendResponse:
    sequences = [state.handles.get(handle, Continuation) for handle in request.sequences]
    chosen = sequences[0].runner.extend(sequences, request.draws)
    choices = [proto.ExtendResponse.Choice(outputs=map(write_tensor, one)) for one in chosen]
    return proto.ExtendResponse(choices=choices)
