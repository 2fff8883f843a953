"""The RPCs. Each converts its request and hands over to the module that does the work."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from uuid import uuid4

import grpc
import torch
from torch import Tensor

from .assumptions import check_assumptions
from .batch import Batch
from .device import Device
from .errors import CancelledError
from .generate import generate
from .generated import sidecar_pb2 as proto
from .handles import Handles
from .model import Model
from .native import library
from .objectives import BlockObjective, FreeObjective, ModelObjective
from .observe import Probe, observe, observe_ahead, observe_gradients, observe_through
from .opening import StoredWeight
from .ops import op_table
from .overlays import Overlay, applied, read_overlay
from .paging import Pager, return_free_memory
from .runner import Continuation, Runner
from .score import Scorer, Scoring
from .tokenizer import open_tokenizer, render_chat, text_of
from .train import Trainer
from .usage import charged, settle
from .variants import Variant
from .walk import Walk, waves
from .weight_files import closing_files, write_tensors
from .wire import read_program, read_repeated_program, write_tensor

Call = grpc.ServicerContext

REMEMBERED_OVERLAYS = 4096


def _cancellation(call: Call) -> Callable[[], None]:
    def check() -> None:
        if not call.is_active():
            raise CancelledError

    return check


def _to_keep(value: object, is_trainable: bool) -> object:
    """A tensor is copied: a view would keep all of its source alive, or change with it."""
    if not isinstance(value, Tensor):
        return value
    return value.detach().clone(memory_format=torch.contiguous_format).requires_grad_(is_trainable)


class Service:
    def __init__(self, device: Device) -> None:
        self.instance = uuid4().hex
        self.hardware = device
        self._device = device.place
        self._handles = Handles()
        self._pager = Pager()
        self._ops = op_table(self._handles, device.place)
        # A search sends the same overlays again and again.
        self._read_overlay = lru_cache(REMEMBERED_OVERLAYS)(partial(read_overlay, self._ops))

    def _batches(self, messages: Iterable[proto.Batch]) -> list[Batch]:
        return [Batch(message, self._device) for message in messages]

    def _overlays(self, messages: Iterable[proto.Overlay]) -> list[Overlay]:
        return [self._read_overlay(message.SerializeToString()) for message in messages]

    def describe(self, _request: proto.DescribeRequest, _call: Call) -> proto.DescribeResponse:
        return proto.DescribeResponse(
            instance=self.instance,
            device=self.hardware.name,
            threads=torch.get_num_threads(),
            kernels=library.form(),
            is_faster_in_bfloat16=self.hardware.is_faster_in_bfloat16,
            warnings=self.hardware.warnings,
            ops=sorted(self._ops),
            memory_bytes=self.hardware.memory_bytes,
        )

    def tokenize(self, request: proto.TokenizeRequest, _call: Call) -> proto.TokenizeResponse:
        tokenizer = open_tokenizer(request.folder)
        encoded = tokenizer(list(request.texts), add_special_tokens=request.special_tokens)
        return proto.TokenizeResponse(
            texts=[proto.TokenizeResponse.Tokens(ids=ids) for ids in encoded["input_ids"]],
            end_of_text=tokenizer.eos_token_id,
        )

    def detokenize(self, request: proto.DetokenizeRequest, _call: Call) -> proto.DetokenizeResponse:
        tokenizer = open_tokenizer(request.folder)
        return proto.DetokenizeResponse(
            texts=[text_of(tokenizer, sequence.ids) for sequence in request.sequences]
        )

    def render_chats(
        self, request: proto.RenderChatsRequest, _call: Call
    ) -> proto.RenderChatsResponse:
        tokenizer = open_tokenizer(request.folder)
        chats = request.chats if tokenizer.chat_template else []
        return proto.RenderChatsResponse(
            chats=[render_chat(tokenizer, chat) for chat in chats], end_of_text=tokenizer.eos_token
        )

    def compute(self, request: proto.ComputeRequest, _call: Call) -> proto.ComputeResponse:
        program = read_program(request.program, self._ops)
        has_gradient = any(node["op"] == "gradient" for node in program.nodes)
        with torch.set_grad_enabled(has_gradient), closing_files():
            outputs = program.run()
        if request.delivery == proto.ComputeRequest.DELIVERY_FETCH:
            return proto.ComputeResponse(tensors=map(write_tensor, outputs))
        trainable = request.delivery == proto.ComputeRequest.DELIVERY_TRAINABLE
        kept = [_to_keep(output, trainable) for output in outputs]
        return proto.ComputeResponse(handles=[self._handles.add(request.scope, t) for t in kept])

    def save(self, request: proto.SaveRequest, _call: Call) -> proto.SaveResponse:
        self._pager.drop()
        write_tensors(request.path, read_program(request.program, self._ops))
        return proto.SaveResponse()

    def open_model(self, request: proto.OpenModelRequest, _call: Call) -> proto.OpenModelResponse:
        weights = {
            one.name: StoredWeight(
                tuple(one.shape), read_program(one.program, self._ops), one.stays
            )
            for one in request.weights
        }
        model = Model(request, self._device, weights, self._pager)
        if request.checks_assumptions:
            check_assumptions(model)
        handle = self._handles.add(request.scope, model)
        names = [name for name, _ in model.module.named_parameters()]
        buffers = [name for name, _ in model.module.named_buffers()]
        return proto.OpenModelResponse(
            handle=handle, width=model.width, parameters=names, buffers=buffers
        )

    def observe(self, request: proto.ObserveRequest, call: Call) -> Iterator[proto.ObserveResponse]:
        model = self._handles.get(request.model, Model)
        probes = [Probe(message, self._ops) for message in request.probes]
        overlays = self._overlays(request.overlays)
        batches = (Batch(message, self._device) for message in request.batches)
        done, count = 0, len(request.batches)
        for wave in waves(model, batches):
            if request.HasField("loss"):
                for batch in wave:
                    observe_gradients(model, batch, probes, read_program(request.loss, self._ops))
            else:
                for share in observe(model, wave, probes, overlays, _cancellation(call)):
                    progress = (done + share * len(wave)) / count
                    yield proto.ObserveResponse(batches_done=done, progress=progress)
            done += len(wave)
            response = proto.ObserveResponse(batches_done=done, progress=done / count)
            if done == count:
                response.handles.extend(self._keep_totals(request.scope, probes))
            yield response

    def _keep_totals(self, scope: str, probes: Iterable[Probe]) -> list[str]:
        return [self._handles.add(scope, total) for probe in probes for total in probe.totals]

    def observe_ahead(
        self, request: proto.ObserveAheadRequest, call: Call
    ) -> proto.ObserveAheadResponse:
        probes = [Probe(message, self._ops) for message in request.probes]
        watch = observe_through if request.advances else observe_ahead
        watch(self._handles.get(request.walk, Walk), probes, _cancellation(call))
        return proto.ObserveAheadResponse(handles=self._keep_totals(request.scope, probes))

    @torch.no_grad()
    def open_walk(self, request: proto.OpenWalkRequest, _call: Call) -> proto.OpenWalkResponse:
        walk = Walk(self._handles.get(request.model, Model), self._batches(request.batches))
        return proto.OpenWalkResponse(handle=self._handles.add(request.scope, walk))

    @torch.no_grad()
    def advance(self, request: proto.AdvanceRequest, call: Call) -> proto.AdvanceResponse:
        walk = self._handles.get(request.walk, Walk)
        with applied(walk.model.module, self._overlays(request.overlays)):
            walk.advance(walk.output, _cancellation(call))
        return proto.AdvanceResponse()

    def _reference(
        self, request: proto.OpenScorerRequest | proto.OpenTrainerRequest
    ) -> Model | None:
        return (
            self._handles.get(request.reference_model, Model) if request.reference_model else None
        )

    def open_scorer(
        self, request: proto.OpenScorerRequest, _call: Call
    ) -> proto.OpenScorerResponse:
        scorer = Scorer(self._reference(request), self._batches(request.batches))
        return proto.OpenScorerResponse(handle=self._handles.add(request.scope, scorer))

    def score(self, request: proto.ScoreRequest, call: Call) -> Iterator[proto.ScoreResponse]:
        overlays = self._overlays(request.overlays)

        def chosen(candidate: proto.ScoreRequest.Candidate) -> list[Overlay]:
            return [overlays[index] for index in candidate.overlays]

        scoring = Scoring(
            model=self._handles.get(request.model, Model),
            candidates=[chosen(candidate) for candidate in request.candidates],
            anchor=chosen(request.anchor) if request.HasField("anchor") else None,
            metrics=read_repeated_program(request.metrics, self._ops),
            check_cancelled=_cancellation(call),
        )
        for progress, sums in self._handles.get(request.scorer, Scorer).score(scoring):
            host_sums = None if sums is None else write_tensor(sums)
            yield proto.ScoreResponse(sums=host_sums, progress=progress)

    def _objective(
        self, request: proto.OpenTrainerRequest
    ) -> ModelObjective | BlockObjective | FreeObjective:
        loss = read_repeated_program(request.loss, self._ops)
        if not request.model:
            return FreeObjective(loss, self._device)
        model = self._handles.get(request.model, Model)
        common = (model, self._overlays(request.overlays), loss, request.recompute_weights)
        if not request.HasField("block"):
            return ModelObjective(*common, self._reference(request), request.recompute_blocks)
        walk = self._handles.get(request.block.walk, Walk)
        return BlockObjective(*common, walk, self._handles.get(request.block.reference_walk, Walk))

    def open_trainer(
        self, request: proto.OpenTrainerRequest, _call: Call
    ) -> proto.OpenTrainerResponse:
        groups = [
            [self._handles.get(handle, Tensor) for handle in group.parameters]
            for group in request.groups
        ]
        betas = (request.beta1, request.beta2)
        trainer = Trainer(self._objective(request), groups, betas, request.max_gradient_norm)
        return proto.OpenTrainerResponse(handle=self._handles.add(request.scope, trainer))

    def step(self, request: proto.StepRequest, call: Call) -> proto.StepResponse:
        trainer = self._handles.get(request.trainer, Trainer)
        objective, settings = trainer.objective, (request.bfloat16, _cancellation(call))
        with torch.set_grad_enabled(not request.loss_only):
            if isinstance(objective, FreeObjective):
                loss = objective.mean_loss(request.walk_batches)
            elif isinstance(objective, BlockObjective):
                loss = objective.mean_loss(request.walk_batches, *settings)
            else:
                overlays = [*objective.overlays, *self._overlays(request.overlays)]
                batches = self._batches(request.batches)
                loss = replace(objective, overlays=overlays).mean_loss(batches, *settings)
        gradient_norm = 0 if request.loss_only else trainer.update(request.rates).item()
        return proto.StepResponse(loss=loss.item(), gradient_norm=gradient_norm)

    def save_trainer(self, request: proto.TrainerFile, _call: Call) -> proto.TrainerFileResponse:
        self._handles.get(request.trainer, Trainer).save(request.path)
        return proto.TrainerFileResponse()

    def restore_trainer(self, request: proto.TrainerFile, _call: Call) -> proto.TrainerFileResponse:
        self._handles.get(request.trainer, Trainer).restore(request.path)
        return proto.TrainerFileResponse()

    def generate(
        self, request: proto.GenerateRequest, _call: Call
    ) -> Iterator[proto.GenerateResponse]:
        model = self._handles.get(request.model, Model)
        prompt = torch.tensor(request.prompt, dtype=torch.int64, device=self._device)
        prompts = prompt.view(request.sequences or 1, -1)
        choose = read_repeated_program(request.choose, self._ops)
        overlays = self._overlays(request.overlays)
        for tokens in generate(model, overlays, prompts, request.count, choose):
            yield proto.GenerateResponse(tokens=tokens.tolist())

    def open_runner(
        self, request: proto.OpenRunnerRequest, _call: Call
    ) -> proto.OpenRunnerResponse:
        model = self._handles.get(request.model, Model)
        runner = Runner(model, self._overlays(request.overlays), self._device)
        return proto.OpenRunnerResponse(handle=self._handles.add(request.scope, runner))

    def open_variant(
        self, request: proto.OpenVariantRequest, _call: Call
    ) -> proto.OpenVariantResponse:
        variant = Variant(self._handles.get(request.model, Model).module)
        for one in request.replacements:
            variant.replace(one.site, self._handles.get(one.tensor, Tensor), one.module)
        for addition in request.additions:
            variant.add(addition.module, read_program(addition.program, self._ops))
        for overlay in request.forwards:
            variant.stand_in(overlay.site, read_program(overlay.forward, self._ops))
        return proto.OpenVariantResponse(handle=self._handles.add(request.scope, variant))

    def open_sequence(
        self, request: proto.OpenSequenceRequest, _call: Call
    ) -> proto.OpenSequenceResponse:
        runner = self._handles.get(request.runner, Runner)
        variant = self._handles.get(request.variant, Variant)
        choose = read_program(request.choose, self._ops)
        sequence = Continuation(runner, variant, list(request.prompt), choose)
        return proto.OpenSequenceResponse(handle=self._handles.add(request.scope, sequence))

    def extend(self, request: proto.ExtendRequest, _call: Call) -> proto.ExtendResponse:
        sequences = [self._handles.get(handle, Continuation) for handle in request.sequences]
        chosen = sequences[0].runner.extend(sequences, request.draws)
        choices = [proto.ExtendResponse.Choice(outputs=map(write_tensor, one)) for one in chosen]
        return proto.ExtendResponse(choices=choices)

    def release(self, request: proto.ReleaseRequest, _call: Call) -> proto.ReleaseResponse:
        with charged(request.scope, "Release"):
            self._read_overlay.cache_clear()
            for scope in self._handles.scopes() if request.everything else [request.scope]:
                if self._handles.release(scope, (Model, Trainer)):
                    self._pager.drop()
                    return_free_memory()
        usage = settle(request.scope)
        kernels = [
            proto.ReleaseResponse.Kernel(name=name, form=form, calls=calls)
            for (name, form), calls in usage.kernels.items()
        ]
        return proto.ReleaseResponse(seconds=usage.seconds, kernels=kernels)
