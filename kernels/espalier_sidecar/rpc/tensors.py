"""The RPCs that evaluate a program, and fetch, keep or write its results."""

import torch
from torch import Tensor

from ..generated import sidecar_pb2 as proto
from ..weight_files import closing_files, write_tensors
from ..wire import read_program, write_tensor
from .state import Call, State


def _to_keep(value: object, is_trainable: bool) -> object:
    """A tensor is copied: a view would keep all of its source alive, or change with it."""
    if not isinstance(value, Tensor):
        return value
    return value.detach().clone(memory_format=torch.contiguous_format).requires_grad_(is_trainable)


def compute(state: State, request: proto.ComputeRequest, _call: Call) -> proto.ComputeResponse:
    program = read_program(request.program, state.ops)
    has_gradient = any(node["op"] == "gradient" for node in program.nodes)
    with torch.set_grad_enabled(has_gradient), closing_files():
        outputs = program.run()
    if request.delivery == proto.ComputeRequest.DELIVERY_FETCH:
        return proto.ComputeResponse(tensors=map(write_tensor, outputs))
    trainable = request.delivery == proto.ComputeRequest.DELIVERY_TRAINABLE
    kept = [_to_keep(output, trainable) for output in outputs]
    return proto.ComputeResponse(handles=[state.handles.add(request.scope, t) for t in kept])


def save(state: State, request: proto.SaveRequest, _call: Call) -> proto.SaveResponse:
    state.offloader.leave_group()
    write_tensors(request.path, read_program(request.program, state.ops))
    return proto.SaveResponse()
