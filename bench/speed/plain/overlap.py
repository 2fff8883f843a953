import torch
from torch import Tensor

from .setup import DEVICE, load_on_device

TOKENS_PER_BATCH = 2048


class Overlap:
    """The sum of min(p, q), from two softmaxes."""

    def draw(self, shape: list[int], seed: int, spread: float) -> None:
        generators = [torch.Generator().manual_seed(seed + side) for side in range(2)]
        self.logits = [spread * torch.rand(shape, generator=one) for one in generators]

    def of_logits(self, calls: int) -> list[float]:
        q, p = self.logits
        return [self._mean_overlap(q.softmax(-1), p.softmax(-1)) for _ in range(calls)]

    def open(self, folder: str, tokens: list[list[int]]) -> None:
        self.model = load_on_device(folder)
        size = max(1, TOKENS_PER_BATCH // len(tokens[0]))
        self.batches = torch.tensor(tokens, device=DEVICE).split(size)
        self.run_parent()

    def run_parent(self) -> None:
        self.parent = [self._probabilities(batch) for batch in self.batches]

    def of_model(self) -> float:
        total = sum(
            len(batch) * self._mean_overlap(self._probabilities(batch), parent)
            for batch, parent in zip(self.batches, self.parent, strict=True)
        )
        return total / sum(map(len, self.batches))

    @torch.inference_mode()
    def _probabilities(self, batch: Tensor) -> Tensor:
        # The last token predicts nothing.
        logits: Tensor = self.model(batch[:, :-1], use_cache=False).logits
        return logits.softmax(-1, dtype=torch.float32)

    def _mean_overlap(self, q: Tensor, p: Tensor) -> float:
        return torch.minimum(q, p).sum(-1).mean().item()
