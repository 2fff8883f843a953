"""The RPCs that open a model, and take a sequential pass through it."""

import torch

from ..generated import sidecar_pb2 as proto
from ..model.assumptions import check_assumptions
from ..model.model import Model
from ..model.open_by_programs import StoredWeight
from ..model.open_whole import open_by_default
from ..model.overlays import applied
from ..model.sequential import SequentialPass
from ..ranks import group
from ..wire import read_program
from .state import Call, State, cancellation


def open_model(
    state: State, request: proto.OpenModelRequest, _call: Call
) -> proto.OpenModelResponse:
    shards = state.shards if request.is_sharded else None
    weights = {
        one.name: StoredWeight(
            tuple(one.shape), read_program(one.program, state.ops), one.stays, shards
        )
        for one in request.weights
    }
    if not all(one.stays for one in request.weights):
        state.offloader.spare_bytes = int(request.spare_bytes)
        state.offloader.host.limit_bytes = int(request.host_bytes)
    model = Model(request, state.device, weights, state.offloader)
    if request.checks_assumptions:
        check_assumptions(model)
    handle = state.handles.add(request.scope, model)
    names = [name for name, _ in model.module.named_parameters()]
    buffers = [name for name, _ in model.module.named_buffers()]
    return proto.OpenModelResponse(
        handle=handle, hidden_size=model.hidden_size, parameters=names, buffers=buffers
    )


@torch.no_grad()
def run_by_default(
    state: State, request: proto.RunByDefaultRequest, _call: Call
) -> proto.RunByDefaultResponse:
    model = open_by_default(request.folder, request.architecture, state.device)
    tokens = torch.tensor(request.tokens, device=state.device)
    logits = model(input_ids=tokens[None], use_cache=False).logits[0, :-1].float()
    return proto.RunByDefaultResponse(
        dtype=str(model.dtype).removeprefix("torch."),
        top_logits=logits.amax(-1).tolist(),
        next_token_logits=logits.gather(-1, tokens[1:, None])[:, 0].tolist(),
    )


@torch.no_grad()
def open_walk(state: State, request: proto.OpenWalkRequest, _call: Call) -> proto.OpenWalkResponse:
    model = state.handles.get(request.model, Model)
    count = len(request.batches)
    batches = state.batches(request.batches[number] for number in group.turns_of(count))
    sequential = SequentialPass(model, batches, group.shares(count))
    return proto.OpenWalkResponse(handle=state.handles.add(request.scope, sequential))


@torch.no_grad()
def advance(state: State, request: proto.AdvanceRequest, call: Call) -> proto.AdvanceResponse:
    sequential = state.handles.get(request.sequential_pass, SequentialPass)
    with applied(sequential.model.module, state.overlays(request.overlays)):
        sequential.advance(sequential.output, cancellation(call))
    return proto.AdvanceResponse()
