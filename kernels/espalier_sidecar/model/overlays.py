"""Attaches programs to the weights and modules of an open model."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from hashlib import sha256
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..generated import sidecar_pb2 as proto
from ..loader.espalier_encoded import shadowed
from ..loader.espalier_ops import Op
from ..loader.espalier_program import Program
from ..loader.espalier_taps import Tap, run_program, with_tap
from ..loader.modeling_espalier import owner_of
from ..wire import read_repeated_program

Forward = Callable[..., Any]


@dataclass(frozen=True)
class Overlay:
    path: str
    # The hash of the overlay's message is the same in every call that sends it.
    digest: bytes
    weight: Program | None = None
    forward: Program | None = None
    hook: Program | None = None
    attribute: int | None = None


def read_overlay(ops: Mapping[str, Op], serialized: bytes) -> Overlay:
    message = proto.Overlay.FromString(serialized)
    path, digest = message.path, sha256(serialized).digest()
    if message.HasField("weight"):
        return Overlay(path, digest, weight=read_repeated_program(message.weight, ops))
    if message.HasField("forward"):
        return Overlay(path, digest, forward=read_repeated_program(message.forward, ops))
    if message.HasField("activation_hook"):
        return Overlay(path, digest, hook=read_repeated_program(message.activation_hook, ops))
    return Overlay(path, digest, attribute=message.attribute)


def wrapped(module: nn.Module, wrapper: Forward) -> AbstractContextManager[None]:
    """Sends a module's calls to `wrapper`, whose first argument is the forward pass it replaces."""
    return shadowed(module, {"forward": partial(wrapper, module.forward)})


def hooked(model: nn.Module, path: str, hook: Tap) -> AbstractContextManager[None]:
    """Attach a hook before other overlays, since hooked experts run no inner forward pass."""
    module, name = owner_of(model, path)
    return shadowed(module, with_tap(module, name, hook))


def run_on_call(
    program: Program,
    inner: Forward,
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
    ops: Mapping[str, Op],
    **inputs: Any,
) -> list[Any]:
    """Runs a program on one call of a module, with some more ops."""

    def forward(*leading: Any) -> Any:
        return inner(*leading, *args[len(leading) :], **kwargs)

    arguments = {str(position): value for position, value in enumerate(args)}
    return program.run({**arguments, **inputs}, forward=forward, **ops)


def _replace_forward(program: Program, inner: Forward, /, *args: Any, **kwargs: Any) -> Any:
    return run_on_call(program, inner, args, kwargs, {})[0]


def _replace_weights(
    module: nn.Module, reader: nn.Module, programs: Mapping[str, Program], recompute: bool
) -> AbstractContextManager[None]:
    # The weights are listed, because reading one by name would load it if it is offloaded.
    stock = dict([*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)])

    def evaluate(name: str) -> Tensor:
        # A weight is the same whatever precision the model runs in.
        with torch.autocast(stock[name].device.type, enabled=False):
            weight: Tensor = programs[name].run()[0]
        return weight.to(stock[name].dtype)

    def run(inner: Forward, /, *args: Any, **kwargs: Any) -> Any:
        weights = {name: evaluate(name) for name in programs}
        with shadowed(module, weights):
            return inner(*args, **kwargs)

    # Recomputation stops at the last tensor that backward needs, so a linear's product runs once.
    recomputed = partial(checkpoint, run, use_reentrant=False, preserve_rng_state=False)
    return wrapped(reader, recomputed if recompute else run)


@contextmanager
def applied(
    model: nn.Module, overlays: Iterable[Overlay], recompute_weights: bool = False
) -> Iterator[None]:
    """Runs the model with overlays. A weight's program runs only while its module does."""
    weights: dict[tuple[nn.Module, nn.Module], dict[str, Program]] = defaultdict(dict)
    forwards: list[tuple[nn.Module, Program]] = []
    with ExitStack() as attached:
        for overlay in overlays:
            module, name = owner_of(model, overlay.path)
            if overlay.weight:
                # A state-space mixer reads its convolution's weights, and never calls it.
                is_read_above = isinstance(module, nn.Conv1d)
                reader = (
                    owner_of(model, overlay.path.rpartition(".")[0])[0] if is_read_above else module
                )
                weights[module, reader][name] = overlay.weight
            elif overlay.forward:
                forwards.append((module.get_submodule(name), overlay.forward))
            elif overlay.hook:
                hook = partial(run_program, overlay.hook, {})
                attached.enter_context(hooked(model, overlay.path, hook))
            else:
                attached.enter_context(shadowed(module, {name: overlay.attribute}))

        for (module, reader), programs in weights.items():
            attached.enter_context(_replace_weights(module, reader, programs, recompute_weights))
        for module, program in forwards:
            attached.enter_context(wrapped(module, partial(_replace_forward, program)))
        yield
