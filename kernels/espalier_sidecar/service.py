"""The RPCs. Each converts its request and hands over to the module that does the work."""

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache, partial
from uuid import uuid4

import grpc
import torch
from safetensors.torch import save_file
from torch import Tensor

from .batch import Batch
from .device import Device
from .errors import CancelledError
from .generate import generate
from .generated import sidecar_pb2 as proto
from .handles import Handles
from .loader.espalier_program import Program
from .model import Model
from .native import library
from .observe import Probe, observe
from .ops import op_table, open_weights
from .overlays import Overlay, read_overlay
from .score import Scorer, Scoring
from .tokenizer import open_tokenizer, text_of
from .train import Trainer
from .usage import charged, settle
from .wire import read_program, read_repeated_program, write_tensor

Call = grpc.ServicerContext

REMEMBERED_OVERLAYS = 4096


def _cancellation(call: Call) -> Callable[[], None]:
    def check() -> None:
        if not call.is_active():
            raise CancelledError

    return check


def _own_copy(tensor: Tensor) -> Tensor:
    """A view would keep all of its source alive, or change with it."""
    return tensor.detach().clone(memory_format=torch.contiguous_format)


def _run_once(program: Program) -> list[Tensor]:
    try:
        return program.run()
    finally:
        # An open file keeps every page that was read from it in this process's memory.
        open_weights.cache_clear()


class Service:
    def __init__(self, device: Device) -> None:
        self.instance = uuid4().hex
        self.hardware = device
        self._device = device.place
        self._handles = Handles()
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

    def compute(self, request: proto.ComputeRequest, _call: Call) -> proto.ComputeResponse:
        program = read_program(request.program, self._ops)
        with torch.set_grad_enabled(any(node["op"] == "gradient" for node in program.nodes)):
            outputs = _run_once(program)
        if request.delivery == proto.ComputeRequest.DELIVERY_FETCH:
            return proto.ComputeResponse(tensors=map(write_tensor, outputs))
        trainable = request.delivery == proto.ComputeRequest.DELIVERY_TRAINABLE
        kept = [_own_copy(output).requires_grad_(trainable) for output in outputs]
        return proto.ComputeResponse(handles=[self._handles.add(request.scope, t) for t in kept])

    def save(self, request: proto.SaveRequest, _call: Call) -> proto.SaveResponse:
        with torch.no_grad():
            outputs = _run_once(read_program(request.program, self._ops))
        tensors = {name: _own_copy(outputs.pop(0).cpu()) for name in request.names}
        save_file(tensors, request.path, metadata={"format": "pt"})
        return proto.SaveResponse()

    def open_model(self, request: proto.OpenModelRequest, _call: Call) -> proto.OpenModelResponse:
        model = Model(request, self._device)
        handle = self._handles.add(request.scope, model)
        return proto.OpenModelResponse(handle=handle, width=model.width)

    def observe(
        self, request: proto.ObserveRequest, _call: Call
    ) -> Iterator[proto.ObserveResponse]:
        model = self._handles.get(request.model, Model)
        probes = [Probe(message, self._ops) for message in request.probes]
        overlays = self._overlays(request.overlays)
        for done, message in enumerate(request.batches, start=1):
            observe(model, Batch(message, self._device), probes, overlays)
            response = proto.ObserveResponse(batches_done=done)
            if done == len(request.batches):
                totals = (total for probe in probes for total in probe.totals)
                response.handles.extend(self._handles.add(request.scope, t) for t in totals)
            yield response

    def open_scorer(
        self, request: proto.OpenScorerRequest, _call: Call
    ) -> proto.OpenScorerResponse:
        reference = self._handles.get(request.reference_model, Model)
        scorer = Scorer(reference, self._batches(request.batches))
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
        for sums in self._handles.get(request.scorer, Scorer).score(scoring):
            yield proto.ScoreResponse(sums=write_tensor(sums))

    def open_trainer(
        self, request: proto.OpenTrainerRequest, _call: Call
    ) -> proto.OpenTrainerResponse:
        groups = [
            {"params": [self._handles.get(handle, Tensor) for handle in group.parameters]}
            for group in request.groups
        ]
        reference = None
        if request.HasField("reference_model"):
            reference = self._handles.get(request.reference_model, Model)
        betas = (request.beta1, request.beta2)
        trainer = Trainer(
            model=self._handles.get(request.model, Model),
            reference=reference,
            overlays=self._overlays(request.overlays),
            loss=read_repeated_program(request.loss, self._ops),
            optimizer=torch.optim.AdamW(groups, betas=betas, weight_decay=0, fused=True),
            max_gradient_norm=request.max_gradient_norm,
            recompute_weights=request.recompute_weights,
        )
        return proto.OpenTrainerResponse(handle=self._handles.add(request.scope, trainer))

    def step(self, request: proto.StepRequest, call: Call) -> proto.StepResponse:
        trainer = self._handles.get(request.trainer, Trainer)
        batches = self._batches(request.batches)
        with torch.set_grad_enabled(not request.loss_only):
            loss = trainer.mean_loss(batches, request.bfloat16, _cancellation(call))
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
        choose = read_repeated_program(request.choose, self._ops)
        overlays = self._overlays(request.overlays)
        for tokens in generate(model, overlays, prompt, request.count, choose):
            yield proto.GenerateResponse(tokens=tokens.tolist())

    def release(self, request: proto.ReleaseRequest, _call: Call) -> proto.ReleaseResponse:
        with charged(request.scope, "Release"):
            self._read_overlay.cache_clear()
            for scope in self._handles.scopes() if request.everything else [request.scope]:
                self._handles.release(scope)
        usage = settle(request.scope)
        kernels = [
            proto.ReleaseResponse.Kernel(name=name, form=form, calls=calls)
            for (name, form), calls in usage.kernels.items()
        ]
        return proto.ReleaseResponse(seconds=usage.seconds, kernels=kernels)
