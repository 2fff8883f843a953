"""Replaces vLLM's quantized products with plain PyTorch, since a CPU has few of their kernels.

vLLM still parses the config, chooses each scheme, fuses and loads the weights, routes and attends.
"""

import contextlib
import importlib
from unittest import mock

import torch
from torch.nn import functional
from vllm.model_executor.layers.attention import Attention
from vllm.model_executor.layers.fused_moe import unquantized_fused_moe_method as unquantized
from vllm.model_executor.layers.fused_moe.config import FusedMoEConfig
from vllm.model_executor.layers.fused_moe.router.cpu_router import CPURouter
from vllm.model_executor.layers.quantization.utils.nvfp4_emulation_utils import (
    break_fp4_bytes,
    ref_nvfp4_quant_dequant,
)

PACKAGE = "vllm.model_executor.layers.quantization.compressed_tensors"
E4M3_LARGEST = 448
KERNEL_CHOOSERS = {
    "wNa16": "choose_mp_linear_kernel",
    "w8a8_int8": "init_int8_linear_kernel",
    "w8a8_fp8": "init_fp8_linear_kernel",
    "w8a16_fp8": "init_wfp8_a16_linear_kernel",
    "w4a4_nvfp4": "init_nvfp4_linear_kernel",
}
BACKEND_CHOOSERS = {
    "wna16": "select_wna16_moe_backend",
    "w8a8_int8": "select_int8_moe_backend",
    "w8a8_fp8": "select_fp8_moe_backend",
    "w4a4_nvfp4": "select_nvfp4_moe_backend",
}


def unpacked(words, bits, count):
    """Signed codes along the last axis, from the lowest bit of the first word up."""
    all_bits = ((words.unsqueeze(-1) >> torch.arange(32)) & 1).flatten(-2)[..., : count * bits]
    return (all_bits.unflatten(-1, (count, bits)) << torch.arange(bits)).sum(-1) - 2 ** (bits - 1)


def dequantized(layer, prefix, scheme):
    def part(name):
        value = getattr(layer, f"{prefix}weight{name}", None)
        return None if value is None else value.data

    if scheme is None:
        return part("")
    weights, scales = scheme["weights"], part("_scale").float()
    bits = weights.num_bits
    if scheme["format"] == "nvfp4-pack-quantized":
        packed = part("_packed")
        codes = break_fp4_bytes(packed.flatten(0, -2), torch.float32)
        codes = codes.view(*packed.shape[:-1], -1)
        scales = scales / one_value(part("_global_scale"))
    elif scheme["format"] == "pack-quantized":
        codes = unpacked(part("_packed"), bits, part("_packed").shape[-1] * 32 // bits)
    else:
        codes = part("")
    groups = codes.float().unflatten(-1, (scales.shape[-1], -1))
    if not weights.symmetric:
        zeros = unpacked(part("_zero_point").mT, bits, codes.shape[-2]).mT
        groups = groups - zeros.unsqueeze(-1)
    return (groups * scales.unsqueeze(-1)).flatten(-2)


def one_value(scales):
    """vLLM's kernels take one scale for all the parts of a fused module."""
    [value] = scales.unique()
    return value.float()


def as_fp8(values, scale):
    return (values / scale).clamp(-E4M3_LARGEST, E4M3_LARGEST).to(
        torch.float8_e4m3fn
    ).float() * scale


def quantized_inputs(values, layer, prefix, scheme):
    inputs = scheme and scheme["input_activations"]
    if inputs is None:
        return values
    if inputs.num_bits == 4:
        scale = one_value(getattr(layer, f"{prefix}input_global_scale").data)
        return ref_nvfp4_quant_dequant(values, scale, inputs.group_size)
    peaks = values.abs().amax(-1, keepdim=True).clamp(min=1e-20)
    if inputs.type == "float":
        return as_fp8(values, peaks / E4M3_LARGEST)
    scale = peaks / 127 if inputs.dynamic else one_value(layer.input_scale.data)
    return (values / scale).round().clamp(-128, 127) * scale


def multiply(method, layer, values, bias=None):
    scheme = method.quantization_config.get_scheme_dict(layer, layer.prefix)
    inputs = quantized_inputs(values.float(), layer, "", scheme)
    output = functional.linear(inputs, dequantized(layer, "", scheme)) + (
        0 if bias is None else bias
    )
    return output.to(values.dtype)


def run_experts(_method, layer, x, topk_weights, topk_ids, **_shared):
    first = f"{layer.layer_name}.0.{layer.ckpt_down_proj_name}"
    scheme = layer.quant_config and layer.quant_config.get_scheme_dict(layer, first)
    inward, down = (dequantized(layer, prefix, scheme) for prefix in ("w13_", "w2_"))
    inputs = quantized_inputs(x.float(), layer, "w13_", scheme)
    output = torch.zeros_like(inputs)
    for expert in topk_ids.unique():
        tokens, places = torch.where(topk_ids == expert)
        hidden = inputs[tokens] @ inward[expert].T
        if layer.moe_config.is_act_and_mul:
            gate, up = hidden.chunk(2, -1)
            hidden = functional.silu(gate) * up
        else:
            hidden = hidden.relu().square()
        hidden = quantized_inputs(hidden, layer, "w2_", scheme)
        output[tokens] += topk_weights[tokens, places, None] * (hidden @ down[expert].T)
    return output.to(x.dtype)


def look_up(method, layer, ids):
    codes = unpacked(layer.weight_packed.data[ids], method.num_bits, layer.hidden_size)
    scales = layer.weight_scale.data[ids]
    return (codes.unflatten(-1, (scales.shape[-1], -1)) * scales.unsqueeze(-1)).flatten(-2)


def with_rounded_cache(attend):
    """The cache stays in the model's dtype, and holds the values that FP8 would."""

    def forward(layer, query, key, value, *more, **options):
        if getattr(layer.quant_config, "kv_cache_scheme", None):
            key, value = as_fp8(key, layer._k_scale), as_fp8(value, layer._v_scale)
        return attend(layer, query, key, value, *more, **options)

    return forward


def with_routing_bias(route):
    """The CPU's router adds a bias only where there are groups, so it is given one group."""

    def biased(router, *given, **options):
        if router.e_score_correction_bias is not None and not router.use_grouped_topk:
            router.use_grouped_topk, router.num_expert_group, router.topk_group = True, 1, 1
        return route(router, *given, **options)

    return biased


def nothing(*_given, **_options):
    return None


def no_backend():
    return mock.Mock(return_value=(mock.Mock(), mock.Mock(**{"is_monolithic.return_value": False})))


def with_ungated_experts(check):
    """A CPU has no kernel for experts without a gate, so there the unquantized product goes too."""

    def checked(config):
        if config.is_act_and_mul:
            return check(config)
        unquantized.select_unquantized_moe_backend = no_backend()
        method = unquantized.UnquantizedFusedMoEMethod
        method.apply, method.process_weights_after_loading = run_experts, nothing
        method.is_monolithic = False
        with contextlib.suppress(NotImplementedError):
            check(config)

    return checked


def replace_products():
    def module(name):
        return importlib.import_module(f"{PACKAGE}.{name}")

    for name, chooser in KERNEL_CHOOSERS.items():
        kernel = mock.Mock(__name__="Plain", **{"input_quant_key.return_value": None})
        setattr(
            module(f"schemes.compressed_tensors_{name}"), chooser, mock.Mock(return_value=kernel)
        )
    linear = module("compressed_tensors").CompressedTensorsLinearMethod
    linear.apply, linear.process_weights_after_loading = multiply, nothing
    module("compressed_tensors_embedding").CompressedTensorsEmbeddingWNA16Int.embedding = look_up

    for name, chooser in BACKEND_CHOOSERS.items():
        experts = module(f"compressed_tensors_moe.compressed_tensors_moe_{name}")
        setattr(experts, chooser, no_backend())
        for method in experts.CompressedTensorsMoEMethod.__subclasses__():
            method.apply = run_experts
            method.process_weights_after_loading = method.get_fused_moe_quant_config = nothing
    FusedMoEConfig.__post_init__ = with_ungated_experts(FusedMoEConfig.__post_init__)
    CPURouter._compute_routing = with_routing_bias(CPURouter._compute_routing)
    Attention.forward = with_rounded_cache(Attention.forward)
