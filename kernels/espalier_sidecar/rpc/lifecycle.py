"""Describes the sidecar, and frees what a session left in it."""

import torch

from ..generated import sidecar_pb2 as proto
from ..memory import return_free_memory
from ..model.model import Model
from ..native import library
from ..ranks import group
from ..training.trainer import Trainer
from ..usage import charged, settle
from .state import Call, State


def describe(state: State, _request: proto.DescribeRequest, _call: Call) -> proto.DescribeResponse:
    return proto.DescribeResponse(
        instance=state.instance,
        device=state.hardware.name,
        threads=torch.get_num_threads(),
        ranks=group.size,
        kernels=library.form(),
        is_faster_in_bfloat16=state.hardware.is_faster_in_bfloat16,
        warnings=state.hardware.warnings,
        ops=sorted(state.ops),
        memory_bytes=state.hardware.memory_bytes,
    )


def release(state: State, request: proto.ReleaseRequest, _call: Call) -> proto.ReleaseResponse:
    with charged(request.scope, "Release"):
        state.read_overlay.cache_clear()
        for scope in state.handles.scopes() if request.everything else [request.scope]:
            if state.handles.release(scope, (Model, Trainer)):
                state.offloader.clear()
                state.shards.clear()
                return_free_memory()
    usage = settle(request.scope)
    kernels = [
        proto.ReleaseResponse.Kernel(name=name, form=form, calls=calls)
        for (name, form), calls in usage.kernels.items()
    ]
    return proto.ReleaseResponse(seconds=usage.seconds, kernels=kernels)
