"""The RPCs that observe a model and score candidates."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

from ..generated import sidecar_pb2 as proto
from ..measuring.gradients import BackwardPass
from ..measuring.observe import observe_batches, observe_in_place, observe_through
from ..measuring.observer import Observer
from ..measuring.score import Scorer, Scoring
from ..model.batch import Batch
from ..model.micro_batches import micro_batch_groups
from ..model.model import Model
from ..model.overlays import Overlay
from ..model.sequential import SequentialPass
from ..wire import read_program, read_repeated_program, write_tensor
from .state import Call, State, cancellation


def _observers(state: State, messages: Iterable[proto.Observer]) -> list[Observer]:
    return [
        Observer(message, state.ops, [state.overlays(one.overlays) for one in message.changes])
        for message in messages
    ]


def _keep_totals(state: State, scope: str, observers: Iterable[Observer]) -> list[str]:
    return [state.handles.add(scope, total) for observer in observers for total in observer.totals]


def observe(
    state: State, request: proto.ObserveRequest, call: Call
) -> Iterator[proto.ObserveResponse]:
    model = state.handles.get(request.model, Model)
    observers = _observers(state, request.observers)
    overlays = state.overlays(request.overlays)
    batches = (Batch(message, state.device) for message in request.batches)
    done, count = 0, len(request.batches)
    run: Callable[[Sequence[Batch]], Iterator[float]]
    if request.HasField("losses"):
        losses = read_program(request.losses, state.ops)
        run = BackwardPass(model, observers, losses, cancellation(call)).run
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
    for group in micro_batch_groups(model, batches, passes):
        for share in run(group):
            progress = (done + share * len(group)) / count
            yield proto.ObserveResponse(batches_done=done, progress=progress)
        done += len(group)
        response = proto.ObserveResponse(batches_done=done, progress=done / count)
        if done == count:
            response.handles.extend(_keep_totals(state, request.scope, observers))
        yield response


def observe_ahead(
    state: State, request: proto.ObserveAheadRequest, call: Call
) -> proto.ObserveAheadResponse:
    observers = _observers(state, request.observers)
    watch = observe_through if request.advances else observe_in_place
    watch(state.handles.get(request.sequential_pass, SequentialPass), observers, cancellation(call))
    return proto.ObserveAheadResponse(handles=_keep_totals(state, request.scope, observers))


def open_scorer(
    state: State, request: proto.OpenScorerRequest, _call: Call
) -> proto.OpenScorerResponse:
    scorer = Scorer(state.reference(request), state.batches(request.batches))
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
    for progress, sums in state.handles.get(request.scorer, Scorer).score(scoring):
        host_sums = None if sums is None else write_tensor(sums)
        yield proto.ScoreResponse(sums=host_sums, progress=progress)
