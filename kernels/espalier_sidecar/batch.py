"""Samples as padded tensors."""

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .generated import sidecar_pb2 as proto


class Batch:
    """Padding is on the right, where causal attention already hides it from every real token."""

    def __init__(self, message: proto.Batch, device: torch.device) -> None:
        def padded(rows: list[Tensor]) -> Tensor:
            return pad_sequence(rows, batch_first=True).to(device)

        tokens = [torch.tensor(sample.tokens, dtype=torch.int64) for sample in message.samples]
        scored = padded([torch.tensor(sample.scored) for sample in message.samples])
        self.tokens = padded(tokens)
        self.mask = padded([torch.ones_like(row, dtype=torch.bool) for row in tokens])

        # Position t predicts token t + 1.
        rows, columns = scored[:, 1:].nonzero(as_tuple=True)
        self.predicting = rows * self.tokens.shape[1] + columns
        self.targets = self.tokens[rows, columns + 1]
        self.scored_counts = [sum(sample.scored[1:]) for sample in message.samples]
