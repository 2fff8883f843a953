"""Samples as padded tensors."""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..generated import sidecar_pb2 as proto


def scored_tokens(messages: Iterable[proto.Batch]) -> int:
    return sum(sum(sample.scored[1:]) for message in messages for sample in message.samples)


class Batch:
    """Padding is on the right, where causal attention already hides it from every real token."""

    def __init__(self, message: proto.Batch, device: torch.device) -> None:
        def padded(rows: list[list[int]], dtype: torch.dtype) -> Tensor:
            tensors = [torch.tensor(row, dtype=dtype, device="cpu") for row in rows]
            return pad_sequence(tensors, batch_first=True)

        # The tensors are built on the host, where finding the scored positions makes nothing wait.
        samples = message.samples
        tokens = padded([list(sample.tokens) for sample in samples], torch.int64)
        scored = padded([list(sample.scored) for sample in samples], torch.bool)
        mask = padded([[True] * len(sample.tokens) for sample in samples], torch.bool)
        # Position t predicts token t + 1.
        rows, columns = scored[:, 1:].nonzero(as_tuple=True)

        self.tokens = tokens.to(device)
        self.mask = mask.to(device)
        self.predicting = (rows * tokens.shape[1] + columns).to(device)
        self.targets = tokens[rows, columns + 1].to(device)
        self.real_tokens = sum(len(sample.tokens) for sample in samples)
        self.scored_counts = [sum(sample.scored[1:]) for sample in samples]
