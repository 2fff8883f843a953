"""Arguments for each kernel, at the sizes of a model's layers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from espalier_sidecar.generated.constants import SCALE_LEVELS, STATE_BITS
from espalier_sidecar.loader.espalier_ops import pack_bits
from espalier_sidecar.native.kernel import Draw
from espalier_sidecar.native.paired_tensor import PairedTensor
from torch import Tensor

Cases = Iterator[tuple[Any, ...]]
DTYPES = (torch.float32, torch.bfloat16)
HEAD_DIM, GROUP, TOP_K = 128, 128, 8


@dataclass(frozen=True)
class Sizes:
    tokens: int
    vocabulary: int
    # A dense MLP's matrix is channels x width.
    width: int
    channels: int
    experts: int
    expert_width: int
    expert_channels: int


# The dense sizes are Llama-3.1-8B's, and the others Qwen3-30B-A3B's.
REAL = Sizes(2048, 151936, 4096, 14336, 128, 2048, 768)
SMALL = Sizes(48, 3001, 512, 384, 12, 128, 128)


@dataclass
class Arguments:
    draw: Draw
    sizes: Sizes

    def _levels(self, count: int, *shape: int) -> Tensor:
        return (self.draw(*shape).sigmoid() * (count - 1)).round().to(torch.uint8)

    def _packed(self, bits: int, *shape: int) -> Tensor:
        return pack_bits(self._levels(1 << bits, *shape), bits).contiguous()

    def _routed(self) -> tuple[Tensor, Tensor, Tensor]:
        weights, chosen = self.draw(4, self.sizes.experts).softmax(-1).topk(TOP_K)
        return self.draw(4, self.sizes.expert_width), chosen, weights

    def _expert_shapes(self) -> list[tuple[int, int]]:
        width, channels = self.sizes.expert_width, self.sizes.expert_channels
        return [(2 * channels, width), (width, channels)]

    def attention(self) -> Cases:
        heads = self.sizes.width // HEAD_DIM
        for dtype in DTYPES:
            keys, values = self.draw(2, 4, heads // 4, self.sizes.tokens, HEAD_DIM).to(dtype)
            yield self.draw(4, heads, 1, HEAD_DIM).to(dtype), keys, values, HEAD_DIM**-0.5

    def best_scale(self) -> Cases:
        values = self.draw(self.sizes.channels * self.sizes.width // GROUP, GROUP)
        scale = values.abs().amax(-1, keepdim=True) / 7
        yield values, scale, torch.full_like(scale, -8), torch.full_like(scale, 7), 2.4, 40

    def codebook_matvec(self) -> Cases:
        rows, width, draw = self.sizes.channels, self.sizes.width, self.draw
        codes, scales = (
            self._packed(8, 1, rows // 4, width),
            self._levels(256, 1, rows, width // 64),
        )
        places = draw(1, rows // 128, width).argsort().int()
        parts = (codes, draw(1, 256, 4), scales, draw(1, SCALE_LEVELS), places)
        yield draw(2, width), *parts, 64, rows, None

    def divergence(self) -> Cases:
        reference = 3 * self.draw(self.sizes.tokens // 4, self.sizes.vocabulary)
        logits = reference + self.draw(*reference.shape) / 4
        yield logits.requires_grad_(), reference, reference.argmax(-1)

    def experts(self) -> Cases:
        hidden, chosen, weights = self._routed()
        matrices = [self.draw(self.sizes.experts, *shape) / 40 for shape in self._expert_shapes()]
        for dtype in DTYPES:
            yield hidden.to(dtype), chosen, weights.to(dtype), *(one.to(dtype) for one in matrices)

    def factors_matvec(self) -> Cases:
        sides = (self.sizes.width, self.sizes.channels)
        codes, signs = (torch.cat([self._packed(bits, 8, n) for n in sides], 1) for bits in (3, 1))
        groups = sum(sides) // GROUP
        parts = (codes, self._levels(8, 8, groups), signs, self.draw(16, groups).half())
        yield self.draw(2, sides[0]), *parts, 3, GROUP, sides[1]

    def fake_quantize(self) -> Cases:
        groups = self.sizes.channels * self.sizes.width // GROUP
        scaled, scale = 4 * self.draw(groups, GROUP), self.draw(groups, 1).abs()
        yield scaled.requires_grad_(), scale.requires_grad_(), self.draw(groups, 1).round(), -8, 7

    def fit_groups(self) -> Cases:
        groups = self.sizes.width // GROUP
        values = self.draw(1, self.sizes.width, groups, GROUP)
        starts = values.abs().amax(-1, keepdim=True) / values.new_tensor([-8, -7, 7, 8])
        yield values, self.draw(1, groups, GROUP).abs() + 0.1, starts, None, list(range(-8, 8)), 2

    def half_matvec(self) -> Cases:
        weight = self.draw(self.sizes.vocabulary, self.sizes.width // 2).bfloat16()
        yield self.draw(2, weight.shape[1]), weight

    def packed_matvec(self) -> Cases:
        rows, width = self.sizes.channels, self.sizes.width
        for bits in (2, 3, 4, 8):
            scales = self.draw(rows, width // GROUP).half()
            zeros = self._levels(1 << bits, *scales.shape) if bits < 4 else None
            codes = self._packed(bits, rows, width)
            yield self.draw(1, width), codes, scales, zeros, bits, GROUP, None

    def paired_experts(self) -> Cases:
        pairs = singles = self.sizes.experts // 3
        places = self.draw(2 * pairs + singles).argsort().int()

        def paired(rows: int, width: int) -> PairedTensor:
            codes = self._packed(3, pairs + singles, rows, width)
            scales = self.draw(pairs + singles, rows, width // GROUP).half() / 200
            states = self._packed(STATE_BITS, pairs, rows, width)
            parts = (codes, scales, states, self._packed(1, singles, rows, width))
            return PairedTensor(places, None, None, *parts, 3, GROUP, pairs, rows, width)

        hidden, chosen, weights = self._routed()
        matrices = (paired(*shape) for shape in self._expert_shapes())
        yield hidden, chosen % len(places), weights, *matrices

    def rms_norm(self) -> Cases:
        yield self.draw(self.sizes.tokens, self.sizes.width), self.draw(self.sizes.width), 1e-5

    def rope(self) -> Cases:
        heads = self.draw(2, self.sizes.tokens, self.sizes.width // HEAD_DIM, HEAD_DIM)
        yield heads.transpose(1, 2), *self.draw(2, self.sizes.tokens, HEAD_DIM)

    def routing(self) -> Cases:
        yield self.draw(16 * self.sizes.tokens, self.sizes.experts), TOP_K

    def of(self, kernel: str) -> Cases:
        by_name: dict[str, Callable[[], Cases]] = {
            "attention": self.attention,
            "bestScale": self.best_scale,
            "codebookMatvec": self.codebook_matvec,
            "divergence": self.divergence,
            "experts": self.experts,
            "factorsMatvec": self.factors_matvec,
            "fitGroups": self.fit_groups,
            "halfMatvec": self.half_matvec,
            "packedMatvec": self.packed_matvec,
            "pairedExperts": self.paired_experts,
            "rmsNorm": self.rms_norm,
            "rotary": self.rope,
            "rounding": self.fake_quantize,
            "routing": self.routing,
        }
        return by_name[kernel]()
