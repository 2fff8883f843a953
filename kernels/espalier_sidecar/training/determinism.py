"""Makes the backward pass of PyTorch's fused attention give the same gradients in every run."""

import torch
from torch import Tensor
from torch.autograd.graph import Node


def _insist(_gradients: object) -> None:
    torch.use_deterministic_algorithms(True)


def _relent(_inputs: object, _outputs: object) -> None:
    torch.use_deterministic_algorithms(True, warn_only=True)


def make_attention_deterministic(output: Tensor) -> None:
    """On a GPU, attention takes its deterministic algorithm only where nothing else is allowed.

    That setting cannot stay on, since ops that have no such algorithm would then fail.
    """
    seen: set[Node] = set()
    waiting = [output.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        waiting.extend(following for following, _ in node.next_functions)
        if node.name().startswith("ScaledDotProduct"):
            node.register_prehook(_insist)
            node.register_hook(_relent)
