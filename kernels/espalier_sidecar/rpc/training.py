"""The RPCs on a trainer."""

from dataclasses import replace

import torch
from torch import Tensor

from ..generated import sidecar_pb2 as proto
from ..model.model import Model
from ..model.sequential import SequentialPass
from ..ranks import group
from ..training.objectives import BlockObjective, FreeObjective, ModelObjective
from ..training.trainer import Trainer
from ..wire import read_repeated_program
from .state import Call, State, cancellation


def _objective(
    state: State, request: proto.OpenTrainerRequest
) -> ModelObjective | BlockObjective | FreeObjective:
    loss = read_repeated_program(request.loss, state.ops)
    if not request.model:
        return FreeObjective(loss, state.device)
    model = state.handles.get(request.model, Model)
    common = (model, state.overlays(request.overlays), loss, request.recompute_weights)
    if not request.HasField("block"):
        return ModelObjective(*common, state.reference(request), request.recompute_blocks)
    sequential = state.handles.get(request.block.sequential_pass, SequentialPass)
    return BlockObjective(
        *common, sequential, state.handles.get(request.block.reference_pass, SequentialPass)
    )


def open_trainer(
    state: State, request: proto.OpenTrainerRequest, _call: Call
) -> proto.OpenTrainerResponse:
    groups = [
        [state.handles.get(handle, Tensor) for handle in one.parameters] for one in request.groups
    ]
    betas = (request.beta1, request.beta2)
    trainer = Trainer(_objective(state, request), groups, betas, request.max_gradient_norm)
    return proto.OpenTrainerResponse(handle=state.handles.add(request.scope, trainer))


def step(state: State, request: proto.StepRequest, call: Call) -> proto.StepResponse:
    trainer = state.handles.get(request.trainer, Trainer)
    objective, settings = trainer.objective, (request.bfloat16, cancellation(call))
    with torch.set_grad_enabled(not request.loss_only):
        if isinstance(objective, FreeObjective):
            loss = objective.mean_loss(request.batch_numbers)
        elif isinstance(objective, BlockObjective):
            loss = objective.mean_loss(request.batch_numbers, *settings)
        else:
            overlays = [*objective.overlays, *state.overlays(request.overlays)]
            batches = state.batches(request.batches)
            # Each rank must start with no block loaded, or they would not gather the same shards.
            state.offloader.leave_group()
            with state.shards.gathering():
                loss = replace(objective, overlays=overlays).mean_loss(batches, *settings)
    if objective.is_shared:
        group.add_up(loss)
    gradient_norm = 0 if request.loss_only else trainer.update(request.learning_rates).item()
    return proto.StepResponse(loss=loss.item(), gradient_norm=gradient_norm)


def save_trainer(
    state: State, request: proto.TrainerFile, _call: Call
) -> proto.TrainerFileResponse:
    state.handles.get(request.trainer, Trainer).save(request.path)
    return proto.TrainerFileResponse()


def restore_trainer(
    state: State, request: proto.TrainerFile, _call: Call
) -> proto.TrainerFileResponse:
    state.handles.get(request.trainer, Trainer).restore(request.path)
    return proto.TrainerFileResponse()
