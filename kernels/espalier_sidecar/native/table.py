"""Every kernel. A program calls one by its name, or its reference by that name and `Reference`."""

from typing import Any

from .attention import attention
from .best_scale import best_scale
from .codebook_matvec import codebook_matvec
from .divergence import divergence
from .experts import experts
from .factors_matvec import factors_matvec
from .fake_quantize import fake_quantize
from .fit_groups import fit_groups
from .half_matvec import half_matvec
from .kernel import Kernel
from .packed_matvec import packed_matvec
from .paired_experts import paired_experts
from .rms_norm import rms_norm
from .rope import rope
from .routing import routing

KERNELS: list[Kernel[..., Any]] = [
    attention,
    best_scale,
    codebook_matvec,
    divergence,
    experts,
    factors_matvec,
    fake_quantize,
    fit_groups,
    half_matvec,
    packed_matvec,
    paired_experts,
    rms_norm,
    rope,
    routing,
]
