"""Builds kernels' argument structs, mostly from wrong values, and prints what each attempt gave."""

import json
import weakref

import torch
from espalier_sidecar.native.fields import check_layout
from espalier_sidecar.native.generated.arguments import HalfMatvec, Heads, Product, RmsNorm

MATRIX = torch.zeros(2, 3)
NORM = {"inputs": MATRIX, "weight": MATRIX[0], "outputs": MATRIX, "rows": 2, "width": 3}


def norm(**changes):
    return RmsNorm(**{**NORM, "epsilon": 0.5, **changes})


def half_matvec(inputs=MATRIX, **changes):
    product = Product(inputs=inputs, outputs=MATRIX, tokens=2, rows=3, width=3)
    usual = {"product": product, "weights": MATRIX.half(), "weight_type": torch.float16}
    return HalfMatvec(**{**usual, **changes})


def lifetimes():
    inputs = MATRIX.clone()
    watched, struct = weakref.ref(inputs), half_matvec(inputs)
    del inputs
    is_kept = watched() is not None
    del struct
    return [is_kept, watched() is not None]


def outcome(attempt):
    try:
        return attempt()
    except (TypeError, ValueError, RuntimeError) as error:
        return f"{type(error).__name__}: {error}"


ATTEMPTS = {
    "a missing field": lambda: RmsNorm(**NORM),
    "an unknown field": lambda: norm(eps=0.5),
    "fields by position": lambda: RmsNorm(*NORM.values(), 0.5),
    "a fraction for a count": lambda: norm(rows=2.5),
    "no number": lambda: norm(rows=None),
    "no tensor": lambda: norm(weight=None),
    "another dtype": lambda: norm(weight=MATRIX[0].half()),
    "another device": lambda: norm(weight=MATRIX[0].to("meta")),
    "a transposed tensor": lambda: norm(inputs=MATRIX.T),
    "a strided last axis": lambda: Heads(
        values=MATRIX.T, type=MATRIX.dtype, sample_stride=0, head_stride=0, position_stride=1
    ),
    "another struct": lambda: half_matvec(product=norm()),
    "an integer for a float type": lambda: half_matvec(weight_type=torch.int16),
    "another layout": lambda: check_layout(Product, 40, inputs=0, outputs=4),
    "a whole epsilon": lambda: norm(epsilon=1).epsilon,
    "alive with and without the struct": lifetimes,
}

print(json.dumps({name: outcome(attempt) for name, attempt in ATTEMPTS.items()}, default=repr))
