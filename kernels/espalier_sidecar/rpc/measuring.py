"""The RPCs that observe a model and score candidates."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import torch

from ..generated import sidecar_pb2 as proto
from ..measuring.gradients import BackwardPass
from ..measuring.observe import observe_batches, observe_in_place, observe_through
from ..measuring.observer import Observer
from ..measuring.score import Scorer, Scoring
from ..model.batch import Batch, scored_tokens
from ..model.micro_batches import micro_batch_groups
from ..model.model import Model
from ..model.overlays import Overlay
from ..model.sequential import SequentialPass
from ..ranks import group
from ..wire import read_program, read_repeated_program, write_tensor
from .state import Call, State, cancellation


def _observers(state: State, messages: Iterable[proto.Observer]) -> list[Observer]:
    return [
        Observer(message, state.ops, [state.overlays(one.overlays) for one in message.changes])
        for message in messages
    ]


def _keep_totals(
    state: State, scope: str, observers: Sequence[Observer], is_shared: bool
) -> list[str]:
    for observer in observers if is_shared else []:
        observer.combine_over_ranks()
    return [state.handles.add(scope, total) for observer in observers for total in observer.totals]


def observe(
    state: State, request: proto.ObserveRequest, call: Call
) -> Iterator[proto.ObserveResponse]:
    model = state.handles.get(request.model, Model)
    observers = _observers(state, request.observers)
    overlays = state.overlays(request.overlays)
    count = len(request.batches)
    own = group.run_of(count)
    batches = (Batch(request.batches[number], state.device) for number in own)
    run: Callable[[Sequence[Batch]], Iterator[float]]
    if request.HasField("losses"):
        losses = read_program(request.losses, state.ops)
        position = scored_tokens(request.batches[: own.start])
        run = BackwardPass(model, observers, losses, cancellation(call), position).run
        passes = len(model.blocks) + len(losses.outputs)
    else:
        run = partial(
            observe_batches,
            model,
            observers=observers,
            overlays=overlays,
            check_cancelled=cancellation(call),
        )
        passes = 1
    done = 0
    for together in micro_batch_groups(model, batches, passes):
        for share in run(together):
            progress = (done + share * len(together)) / len(own)
            yield proto.ObserveResponse(batches_done=done * count // len(own), progress=progress)
        done += len(together)
        yield proto.ObserveResponse(batches_done=done * count // len(own), progress=done / len(own))
    handles = _keep_totals(state, request.scope, observers, group.shares(count))
    yield proto.ObserveResponse(batches_done=count, progress=1, handles=handles)


def observe_ahead(
    state: State, request: proto.ObserveAheadRequest, call: Call
) -> proto.ObserveAheadResponse:
    observers = _observers(state, request.observers)
    watch = observe_through if request.advances else observe_in_place
    sequential = state.handles.get(request.sequential_pass, SequentialPass)
    watch(sequential, observers, cancellation(call))
    handles = _keep_totals(state, request.scope, observers, sequential.is_shared)
    return proto.ObserveAheadResponse(handles=handles)


def open_scorer(
    state: State, request: proto.OpenScorerRequest, _call: Call
) -> proto.OpenScorerResponse:
    own = group.run_of(len(request.batches))
    scorer = Scorer(
        state.reference(request),
        state.batches(request.batches[own.start : own.stop]),
        scored_tokens(request.batches[: own.start]),
        group.shares(len(request.batches)),
    )
    return proto.OpenScorerResponse(handle=state.handles.add(request.scope, scorer))


def score(state: State, request: proto.ScoreRequest, call: Call) -> Iterator[proto.ScoreResponse]:
    overlays = state.overlays(request.overlays)

    def chosen(candidate: proto.ScoreRequest.Candidate) -> list[Overlay]:
        return [overlays[index] for index in candidate.overlays]

    scoring = Scoring(
        model=state.handles.get(request.model, Model),
        candidates=[chosen(candidate) for candidate in request.candidates],
        anchor=chosen(request.anchor) if request.HasField("anchor") else None,
        metrics=read_repeated_program(request.metrics, state.ops),
        check_cancelled=cancellation(call),
    )
    scorer = state.handles.get(request.scorer, Scorer)
    own = []
    for progress, sums in scorer.score(scoring):
        if sums is None or scorer.is_shared:
            own += [] if sums is None else [sums]
            yield proto.ScoreResponse(progress=progress)
        else:
            yield proto.ScoreResponse(sums=write_tensor(sums), progress=progress)
    if scorer.is_shared:
        by_sample = group.concatenated(torch.cat(own, dim=-1).movedim(-1, 0))
        yield proto.ScoreResponse(sums=write_tensor(by_sample.movedim(0, -1)), progress=1)
