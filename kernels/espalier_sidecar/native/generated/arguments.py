"""Generated from kernels/arguments.yaml by `npm run generate`. Do not edit.

A structure keeps its tensors in `_owners`, so that they live as long as it points to them.
"""

import ctypes

import torch
from torch import Tensor

from ..fields import address, check_layout, optional_address, position_of, strided_address

FLOAT_TYPES = (torch.float32, torch.float16, torch.bfloat16,)


class DivergenceRow(ctypes.Structure):
    _fields_ = (
        ("overlap", ctypes.c_float),
        ("kl", ctypes.c_float),
        ("nll", ctypes.c_float),
        ("reference_nll", ctypes.c_float),
        ("same_top", ctypes.c_float),
        ("q_peak", ctypes.c_float),
        ("q_total", ctypes.c_float),
        ("p_peak", ctypes.c_float),
        ("p_total", ctypes.c_float),
    )

    def __init__(
        self,
        *,
        overlap: float,
        kl: float,
        nll: float,
        reference_nll: float,
        same_top: float,
        q_peak: float,
        q_total: float,
        p_peak: float,
        p_total: float,
    ) -> None:
        super().__init__(
            overlap,
            kl,
            nll,
            reference_nll,
            same_top,
            q_peak,
            q_total,
            p_peak,
            p_total,
        )


check_layout(DivergenceRow, 36, overlap=0, kl=4, nll=8, reference_nll=12, same_top=16, q_peak=20, q_total=24, p_peak=28, p_total=32)


class Divergence(ctypes.Structure):
    _fields_ = (
        ("logits", ctypes.c_void_p),
        ("reference", ctypes.c_void_p),
        ("targets", ctypes.c_void_p),
        ("results", ctypes.c_void_p),
        ("rows", ctypes.c_int64),
        ("width", ctypes.c_int64),
    )

    def __init__(
        self,
        *,
        logits: Tensor,
        reference: Tensor,
        targets: Tensor,
        results: Tensor,
        rows: int,
        width: int,
    ) -> None:
        super().__init__(
            address("Divergence.logits", logits, (torch.float32,)),
            address("Divergence.reference", reference, (torch.float32,)),
            address("Divergence.targets", targets, (torch.int64,)),
            address("Divergence.results", results, (torch.float32,)),
            rows,
            width,
        )
        self._owners = (logits, reference, targets, results,)


check_layout(Divergence, 48, logits=0, reference=8, targets=16, results=24, rows=32, width=40)


class DivergenceBackward(ctypes.Structure):
    _fields_ = (
        ("forward", Divergence),
        ("grad_kl", ctypes.c_void_p),
        ("grad_nll", ctypes.c_void_p),
        ("grad_logits", ctypes.c_void_p),
    )

    def __init__(
        self,
        *,
        forward: Divergence,
        grad_kl: Tensor,
        grad_nll: Tensor,
        grad_logits: Tensor,
    ) -> None:
        super().__init__(
            forward,
            address("DivergenceBackward.grad_kl", grad_kl, (torch.float32,)),
            address("DivergenceBackward.grad_nll", grad_nll, (torch.float32,)),
            address("DivergenceBackward.grad_logits", grad_logits, (torch.float32,)),
        )
        self._owners = (forward, grad_kl, grad_nll, grad_logits,)


check_layout(DivergenceBackward, 72, forward=0, grad_kl=48, grad_nll=56, grad_logits=64)


class BestScale(ctypes.Structure):
    _fields_ = (
        ("values", ctypes.c_void_p),
        ("scale", ctypes.c_void_p),
        ("low", ctypes.c_void_p),
        ("high", ctypes.c_void_p),
        ("best", ctypes.c_void_p),
        ("groups", ctypes.c_int64),
        ("length", ctypes.c_int64),
        ("tries", ctypes.c_int64),
        ("power", ctypes.c_double),
    )

    def __init__(
        self,
        *,
        values: Tensor,
        scale: Tensor,
        low: Tensor,
        high: Tensor,
        best: Tensor,
        groups: int,
        length: int,
        tries: int,
        power: float,
    ) -> None:
        super().__init__(
            address("BestScale.values", values, (torch.float32,)),
            address("BestScale.scale", scale, (torch.float32,)),
            address("BestScale.low", low, (torch.float32,)),
            address("BestScale.high", high, (torch.float32,)),
            address("BestScale.best", best, (torch.float32,)),
            groups,
            length,
            tries,
            power,
        )
        self._owners = (values, scale, low, high, best,)


check_layout(BestScale, 72, values=0, scale=8, low=16, high=24, best=32, groups=40, length=48, tries=56, power=64)


class FitGroups(ctypes.Structure):
    _fields_ = (
        ("values", ctypes.c_void_p),
        ("importance", ctypes.c_void_p),
        ("scales", ctypes.c_void_p),
        ("offsets", ctypes.c_void_p),
        ("levels", ctypes.c_void_p),
        ("best", ctypes.c_void_p),
        ("groups", ctypes.c_int64),
        ("groups_per_row", ctypes.c_int64),
        ("groups_per_matrix", ctypes.c_int64),
        ("length", ctypes.c_int64),
        ("starts", ctypes.c_int64),
        ("level_count", ctypes.c_int64),
        ("low", ctypes.c_float),
        ("high", ctypes.c_float),
        ("rounds", ctypes.c_int64),
    )

    def __init__(
        self,
        *,
        values: Tensor,
        importance: Tensor,
        scales: Tensor,
        offsets: Tensor | None,
        levels: Tensor | None,
        best: Tensor,
        groups: int,
        groups_per_row: int,
        groups_per_matrix: int,
        length: int,
        starts: int,
        level_count: int,
        low: float,
        high: float,
        rounds: int,
    ) -> None:
        super().__init__(
            address("FitGroups.values", values, (torch.float32,)),
            address("FitGroups.importance", importance, (torch.float32,)),
            address("FitGroups.scales", scales, (torch.float32,)),
            optional_address("FitGroups.offsets", offsets, (torch.float32,)),
            optional_address("FitGroups.levels", levels, (torch.float32,)),
            address("FitGroups.best", best, (torch.float32,)),
            groups,
            groups_per_row,
            groups_per_matrix,
            length,
            starts,
            level_count,
            low,
            high,
            rounds,
        )
        self._owners = (values, importance, scales, offsets, levels, best,)


check_layout(FitGroups, 112, values=0, importance=8, scales=16, offsets=24, levels=32, best=40, groups=48, groups_per_row=56, groups_per_matrix=64, length=72, starts=80, level_count=88, low=96, high=100, rounds=104)


class ScaledGroups(ctypes.Structure):
    _fields_ = (
        ("scaled", ctypes.c_void_p),
        ("scale", ctypes.c_void_p),
        ("zero", ctypes.c_void_p),
        ("groups", ctypes.c_int64),
        ("length", ctypes.c_int64),
        ("low", ctypes.c_double),
        ("high", ctypes.c_double),
    )

    def __init__(
        self,
        *,
        scaled: Tensor,
        scale: Tensor,
        zero: Tensor,
        groups: int,
        length: int,
        low: float,
        high: float,
    ) -> None:
        super().__init__(
            address("ScaledGroups.scaled", scaled, (torch.float32,)),
            address("ScaledGroups.scale", scale, (torch.float32,)),
            address("ScaledGroups.zero", zero, (torch.float32,)),
            groups,
            length,
            low,
            high,
        )
        self._owners = (scaled, scale, zero,)


check_layout(ScaledGroups, 56, scaled=0, scale=8, zero=16, groups=24, length=32, low=40, high=48)


class FakeQuantize(ctypes.Structure):
    _fields_ = (
        ("grid", ScaledGroups),
        ("values", ctypes.c_void_p),
    )

    def __init__(
        self,
        *,
        grid: ScaledGroups,
        values: Tensor,
    ) -> None:
        super().__init__(
            grid,
            address("FakeQuantize.values", values, (torch.float32,)),
        )
        self._owners = (grid, values,)


check_layout(FakeQuantize, 64, grid=0, values=56)


class FakeQuantizeBackward(ctypes.Structure):
    _fields_ = (
        ("grid", ScaledGroups),
        ("grad_values", ctypes.c_void_p),
        ("grad_scaled", ctypes.c_void_p),
        ("grad_scale", ctypes.c_void_p),
    )

    def __init__(
        self,
        *,
        grid: ScaledGroups,
        grad_values: Tensor,
        grad_scaled: Tensor,
        grad_scale: Tensor,
    ) -> None:
        super().__init__(
            grid,
            address("FakeQuantizeBackward.grad_values", grad_values, (torch.float32,)),
            address("FakeQuantizeBackward.grad_scaled", grad_scaled, (torch.float32,)),
            address("FakeQuantizeBackward.grad_scale", grad_scale, (torch.float32,)),
        )
        self._owners = (grid, grad_values, grad_scaled, grad_scale,)


check_layout(FakeQuantizeBackward, 80, grid=0, grad_values=56, grad_scaled=64, grad_scale=72)


class Product(ctypes.Structure):
    _fields_ = (
        ("inputs", ctypes.c_void_p),
        ("outputs", ctypes.c_void_p),
        ("tokens", ctypes.c_int64),
        ("rows", ctypes.c_int64),
        ("width", ctypes.c_int64),
    )

    def __init__(
        self,
        *,
        inputs: Tensor,
        outputs: Tensor,
        tokens: int,
        rows: int,
        width: int,
    ) -> None:
        super().__init__(
            address("Product.inputs", inputs, (torch.float32,)),
            address("Product.outputs", outputs, (torch.float32,)),
            tokens,
            rows,
            width,
        )
        self._owners = (inputs, outputs,)


check_layout(Product, 40, inputs=0, outputs=8, tokens=16, rows=24, width=32)


class HalfMatvec(ctypes.Structure):
    _fields_ = (
        ("product", Product),
        ("weights", ctypes.c_void_p),
        ("weight_type", ctypes.c_int64),
    )

    def __init__(
        self,
        *,
        product: Product,
        weights: Tensor,
        weight_type: torch.dtype,
    ) -> None:
        super().__init__(
            product,
            address("HalfMatvec.weights", weights, (torch.float16, torch.bfloat16,)),
            position_of("HalfMatvec.weight_type", weight_type, FLOAT_TYPES),
        )
        self._owners = (product, weights,)


check_layout(HalfMatvec, 56, product=0, weights=40, weight_type=48)


class PackedMatvec(ctypes.Structure):
    _fields_ = (
        ("product", Product),
        ("codes", ctypes.c_void_p),
        ("scales", ctypes.c_void_p),
        ("scale_type", ctypes.c_int64),
        ("zeros", ctypes.c_void_p),
        ("choices", ctypes.c_void_p),
        ("matrices", ctypes.c_int64),
        ("bits", ctypes.c_int64),
        ("row_bytes", ctypes.c_int64),
        ("groups", ctypes.c_int64),
        ("group_length", ctypes.c_int64),
    )

    def __init__(
        self,
        *,
        product: Product,
        codes: Tensor,
        scales: Tensor,
        scale_type: torch.dtype,
        zeros: Tensor | None,
        choices: Tensor | None,
        matrices: int,
        bits: int,
        row_bytes: int,
        groups: int,
        group_length: int,
    ) -> None:
        super().__init__(
            product,
            address("PackedMatvec.codes", codes, (torch.uint8,)),
            address("PackedMatvec.scales", scales, (torch.float16, torch.bfloat16,)),
            position_of("PackedMatvec.scale_type", scale_type, FLOAT_TYPES),
            optional_address("PackedMatvec.zeros", zeros, (torch.uint8,)),
            optional_address("PackedMatvec.choices", choices, (torch.int64,)),
            matrices,
            bits,
            row_bytes,
            groups,
            group_length,
        )
        self._owners = (product, codes, scales, zeros, choices,)


check_layout(PackedMatvec, 120, product=0, codes=40, scales=48, scale_type=56, zeros=64, choices=72, matrices=80, bits=88, row_bytes=96, groups=104, group_length=112)


class CodebookMatvec(ctypes.Structure):
    _fields_ = (
        ("product", Product),
        ("codes", ctypes.c_void_p),
        ("codebook", ctypes.c_void_p),
        ("scales", ctypes.c_void_p),
        ("table", ctypes.c_void_p),
        ("places", ctypes.c_void_p),
        ("choices", ctypes.c_void_p),
        ("matrices", ctypes.c_int64),
        ("books", ctypes.c_int64),
        ("code_bits", ctypes.c_int64),
        ("vector_length", ctypes.c_int64),
        ("row_bytes", ctypes.c_int64),
        ("strips", ctypes.c_int64),
        ("height", ctypes.c_int64),
        ("runs", ctypes.c_int64),
        ("run_length", ctypes.c_int64),
    )

    def __init__(
        self,
        *,
        product: Product,
        codes: Tensor,
        codebook: Tensor,
        scales: Tensor,
        table: Tensor,
        places: Tensor,
        choices: Tensor | None,
        matrices: int,
        books: int,
        code_bits: int,
        vector_length: int,
        row_bytes: int,
        strips: int,
        height: int,
        runs: int,
        run_length: int,
    ) -> None:
        super().__init__(
            product,
            address("CodebookMatvec.codes", codes, (torch.uint8,)),
            address("CodebookMatvec.codebook", codebook, (torch.float32,)),
            address("CodebookMatvec.scales", scales, (torch.uint8,)),
            address("CodebookMatvec.table", table, (torch.float32,)),
            address("CodebookMatvec.places", places, (torch.int32,)),
            optional_address("CodebookMatvec.choices", choices, (torch.int64,)),
            matrices,
            books,
            code_bits,
            vector_length,
            row_bytes,
            strips,
            height,
            runs,
            run_length,
        )
        self._owners = (product, codes, codebook, scales, table, places, choices,)


check_layout(CodebookMatvec, 160, product=0, codes=40, codebook=48, scales=56, table=64, places=72, choices=80, matrices=88, books=96, code_bits=104, vector_length=112, row_bytes=120, strips=128, height=136, runs=144, run_length=152)


class FactorsMatvec(ctypes.Structure):
    _fields_ = (
        ("product", Product),
        ("codes", ctypes.c_void_p),
        ("zeros", ctypes.c_void_p),
        ("signs", ctypes.c_void_p),
        ("scales", ctypes.c_void_p),
        ("scratch", ctypes.c_void_p),
        ("rank", ctypes.c_int64),
        ("high", ctypes.c_int64),
        ("bits", ctypes.c_int64),
        ("group_length", ctypes.c_int64),
    )

    def __init__(
        self,
        *,
        product: Product,
        codes: Tensor | None,
        zeros: Tensor | None,
        signs: Tensor | None,
        scales: Tensor,
        scratch: Tensor,
        rank: int,
        high: int,
        bits: int,
        group_length: int,
    ) -> None:
        super().__init__(
            product,
            optional_address("FactorsMatvec.codes", codes, (torch.uint8,)),
            optional_address("FactorsMatvec.zeros", zeros, (torch.uint8,)),
            optional_address("FactorsMatvec.signs", signs, (torch.uint8,)),
            address("FactorsMatvec.scales", scales, (torch.float16,)),
            address("FactorsMatvec.scratch", scratch, (torch.float32,)),
            rank,
            high,
            bits,
            group_length,
        )
        self._owners = (product, codes, zeros, signs, scales, scratch,)


check_layout(FactorsMatvec, 112, product=0, codes=40, zeros=48, signs=56, scales=64, scratch=72, rank=80, high=88, bits=96, group_length=104)


class Experts(ctypes.Structure):
    _fields_ = (
        ("hidden", ctypes.c_void_p),
        ("chosen", ctypes.c_void_p),
        ("weights", ctypes.c_void_p),
        ("gate_up", ctypes.c_void_p),
        ("down", ctypes.c_void_p),
        ("weight_type", ctypes.c_int64),
        ("scratch", ctypes.c_void_p),
        ("outputs", ctypes.c_void_p),
        ("tokens", ctypes.c_int64),
        ("top_k", ctypes.c_int64),
        ("experts", ctypes.c_int64),
        ("width", ctypes.c_int64),
        ("inner", ctypes.c_int64),
    )

    def __init__(
        self,
        *,
        hidden: Tensor,
        chosen: Tensor,
        weights: Tensor,
        gate_up: Tensor,
        down: Tensor,
        weight_type: torch.dtype,
        scratch: Tensor,
        outputs: Tensor,
        tokens: int,
        top_k: int,
        experts: int,
        width: int,
        inner: int,
    ) -> None:
        super().__init__(
            address("Experts.hidden", hidden, (torch.float32,)),
            address("Experts.chosen", chosen, (torch.int64,)),
            address("Experts.weights", weights, (torch.float32,)),
            address("Experts.gate_up", gate_up, (torch.float32, torch.float16, torch.bfloat16,)),
            address("Experts.down", down, (torch.float32, torch.float16, torch.bfloat16,)),
            position_of("Experts.weight_type", weight_type, FLOAT_TYPES),
            address("Experts.scratch", scratch, (torch.float32,)),
            address("Experts.outputs", outputs, (torch.float32,)),
            tokens,
            top_k,
            experts,
            width,
            inner,
        )
        self._owners = (hidden, chosen, weights, gate_up, down, scratch, outputs,)


check_layout(Experts, 104, hidden=0, chosen=8, weights=16, gate_up=24, down=32, weight_type=40, scratch=48, outputs=56, tokens=64, top_k=72, experts=80, width=88, inner=96)


class PairedTensor(ctypes.Structure):
    _fields_ = (
        ("places", ctypes.c_void_p),
        ("words", ctypes.c_void_p),
        ("singles", ctypes.c_void_p),
        ("codes", ctypes.c_void_p),
        ("scales", ctypes.c_void_p),
        ("states", ctypes.c_void_p),
        ("signs", ctypes.c_void_p),
        ("float_type", ctypes.c_int64),
        ("bits", ctypes.c_int64),
        ("groups", ctypes.c_int64),
        ("group_length", ctypes.c_int64),
        ("experts", ctypes.c_int64),
        ("pairs", ctypes.c_int64),
        ("rows", ctypes.c_int64),
        ("width", ctypes.c_int64),
    )

    def __init__(
        self,
        *,
        places: Tensor,
        words: Tensor | None,
        singles: Tensor | None,
        codes: Tensor | None,
        scales: Tensor | None,
        states: Tensor | None,
        signs: Tensor | None,
        float_type: torch.dtype,
        bits: int,
        groups: int,
        group_length: int,
        experts: int,
        pairs: int,
        rows: int,
        width: int,
    ) -> None:
        super().__init__(
            address("PairedTensor.places", places, (torch.int32,)),
            optional_address("PairedTensor.words", words, (torch.int16,)),
            optional_address("PairedTensor.singles", singles, (torch.float32, torch.float16, torch.bfloat16,)),
            optional_address("PairedTensor.codes", codes, (torch.uint8,)),
            optional_address("PairedTensor.scales", scales, (torch.float16, torch.bfloat16,)),
            optional_address("PairedTensor.states", states, (torch.uint8,)),
            optional_address("PairedTensor.signs", signs, (torch.uint8,)),
            position_of("PairedTensor.float_type", float_type, FLOAT_TYPES),
            bits,
            groups,
            group_length,
            experts,
            pairs,
            rows,
            width,
        )
        self._owners = (places, words, singles, codes, scales, states, signs,)


check_layout(PairedTensor, 120, places=0, words=8, singles=16, codes=24, scales=32, states=40, signs=48, float_type=56, bits=64, groups=72, group_length=80, experts=88, pairs=96, rows=104, width=112)


class PairedExperts(ctypes.Structure):
    _fields_ = (
        ("hidden", ctypes.c_void_p),
        ("chosen", ctypes.c_void_p),
        ("weights", ctypes.c_void_p),
        ("gate_up", PairedTensor),
        ("down", PairedTensor),
        ("scratch", ctypes.c_void_p),
        ("outputs", ctypes.c_void_p),
        ("tokens", ctypes.c_int64),
        ("top_k", ctypes.c_int64),
        ("experts", ctypes.c_int64),
    )

    def __init__(
        self,
        *,
        hidden: Tensor,
        chosen: Tensor,
        weights: Tensor,
        gate_up: PairedTensor,
        down: PairedTensor,
        scratch: Tensor,
        outputs: Tensor,
        tokens: int,
        top_k: int,
        experts: int,
    ) -> None:
        super().__init__(
            address("PairedExperts.hidden", hidden, (torch.float32,)),
            address("PairedExperts.chosen", chosen, (torch.int64,)),
            address("PairedExperts.weights", weights, (torch.float32,)),
            gate_up,
            down,
            address("PairedExperts.scratch", scratch, (torch.float32,)),
            address("PairedExperts.outputs", outputs, (torch.float32,)),
            tokens,
            top_k,
            experts,
        )
        self._owners = (hidden, chosen, weights, gate_up, down, scratch, outputs,)


check_layout(PairedExperts, 304, hidden=0, chosen=8, weights=16, gate_up=24, down=144, scratch=264, outputs=272, tokens=280, top_k=288, experts=296)


class Routing(ctypes.Structure):
    _fields_ = (
        ("logits", ctypes.c_void_p),
        ("weights", ctypes.c_void_p),
        ("chosen", ctypes.c_void_p),
        ("tokens", ctypes.c_int64),
        ("experts", ctypes.c_int64),
        ("top_k", ctypes.c_int64),
    )

    def __init__(
        self,
        *,
        logits: Tensor,
        weights: Tensor,
        chosen: Tensor,
        tokens: int,
        experts: int,
        top_k: int,
    ) -> None:
        super().__init__(
            address("Routing.logits", logits, (torch.float32,)),
            address("Routing.weights", weights, (torch.float32,)),
            address("Routing.chosen", chosen, (torch.int64,)),
            tokens,
            experts,
            top_k,
        )
        self._owners = (logits, weights, chosen,)


check_layout(Routing, 48, logits=0, weights=8, chosen=16, tokens=24, experts=32, top_k=40)


class RmsNorm(ctypes.Structure):
    _fields_ = (
        ("inputs", ctypes.c_void_p),
        ("weight", ctypes.c_void_p),
        ("outputs", ctypes.c_void_p),
        ("rows", ctypes.c_int64),
        ("width", ctypes.c_int64),
        ("epsilon", ctypes.c_double),
    )

    def __init__(
        self,
        *,
        inputs: Tensor,
        weight: Tensor,
        outputs: Tensor,
        rows: int,
        width: int,
        epsilon: float,
    ) -> None:
        super().__init__(
            address("RmsNorm.inputs", inputs, (torch.float32,)),
            address("RmsNorm.weight", weight, (torch.float32,)),
            address("RmsNorm.outputs", outputs, (torch.float32,)),
            rows,
            width,
            epsilon,
        )
        self._owners = (inputs, weight, outputs,)


check_layout(RmsNorm, 48, inputs=0, weight=8, outputs=16, rows=24, width=32, epsilon=40)


class Heads(ctypes.Structure):
    _fields_ = (
        ("values", ctypes.c_void_p),
        ("type", ctypes.c_int64),
        ("sample_stride", ctypes.c_int64),
        ("head_stride", ctypes.c_int64),
        ("position_stride", ctypes.c_int64),
    )

    def __init__(
        self,
        *,
        values: Tensor,
        type: torch.dtype,
        sample_stride: int,
        head_stride: int,
        position_stride: int,
    ) -> None:
        super().__init__(
            strided_address("Heads.values", values, (torch.float32, torch.float16, torch.bfloat16,)),
            position_of("Heads.type", type, FLOAT_TYPES),
            sample_stride,
            head_stride,
            position_stride,
        )
        self._owners = (values,)


check_layout(Heads, 40, values=0, type=8, sample_stride=16, head_stride=24, position_stride=32)


class Rope(ctypes.Structure):
    _fields_ = (
        ("inputs", Heads),
        ("cosines", ctypes.c_void_p),
        ("sines", ctypes.c_void_p),
        ("outputs", ctypes.c_void_p),
        ("samples", ctypes.c_int64),
        ("heads", ctypes.c_int64),
        ("positions", ctypes.c_int64),
        ("head_dim", ctypes.c_int64),
    )

    def __init__(
        self,
        *,
        inputs: Heads,
        cosines: Tensor,
        sines: Tensor,
        outputs: Tensor,
        samples: int,
        heads: int,
        positions: int,
        head_dim: int,
    ) -> None:
        super().__init__(
            inputs,
            address("Rope.cosines", cosines, (torch.float32,)),
            address("Rope.sines", sines, (torch.float32,)),
            address("Rope.outputs", outputs, (torch.float32,)),
            samples,
            heads,
            positions,
            head_dim,
        )
        self._owners = (inputs, cosines, sines, outputs,)


check_layout(Rope, 96, inputs=0, cosines=40, sines=48, outputs=56, samples=64, heads=72, positions=80, head_dim=88)


class Attention(ctypes.Structure):
    _fields_ = (
        ("queries", Heads),
        ("keys", Heads),
        ("values", Heads),
        ("outputs", ctypes.c_void_p),
        ("samples", ctypes.c_int64),
        ("heads", ctypes.c_int64),
        ("key_heads", ctypes.c_int64),
        ("query_count", ctypes.c_int64),
        ("key_count", ctypes.c_int64),
        ("head_dim", ctypes.c_int64),
        ("scaling", ctypes.c_double),
    )

    def __init__(
        self,
        *,
        queries: Heads,
        keys: Heads,
        values: Heads,
        outputs: Tensor,
        samples: int,
        heads: int,
        key_heads: int,
        query_count: int,
        key_count: int,
        head_dim: int,
        scaling: float,
    ) -> None:
        super().__init__(
            queries,
            keys,
            values,
            address("Attention.outputs", outputs, (torch.float32,)),
            samples,
            heads,
            key_heads,
            query_count,
            key_count,
            head_dim,
            scaling,
        )
        self._owners = (queries, keys, values, outputs,)


check_layout(Attention, 184, queries=0, keys=40, values=80, outputs=120, samples=128, heads=136, key_heads=144, query_count=152, key_count=160, head_dim=168, scaling=176)
