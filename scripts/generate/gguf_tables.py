"""Writes the tables of the gguf package as TypeScript, since planning has no Python."""

import json
import re
from pathlib import Path

import gguf

NOTICE = "// Written by `npm run generate` from the gguf package. Do not edit.\n"
LIBRARY = Path("services/compression")
ARCHITECTURES = [
    "deci",
    "gemma3",
    "gpt2",
    "granite",
    "granitemoe",
    "llama",
    "olmoe",
    "phi3",
    "qwen2",
    "qwen2moe",
    "qwen3",
    "qwen3moe",
]
# The package lists every model's names for a tensor. These are those of transformers' classes.
IN_BLOCK = re.compile(r"(?:model\.layers|transformer\.h)\.0\.(.+)")


def file_type(name: str) -> int | None:
    names = (f"MOSTLY_{name}", f"MOSTLY_{name}_M", f"ALL_{name}")
    members = gguf.LlamaFileType.__members__
    return next((int(members[one]) for one in names if one in members), None)


def tensor_types() -> dict[str, object]:
    return {
        kind.name.lower(): dict(id=int(kind), length=length, bytes=size, fileType=listed)
        for kind, (length, size) in gguf.GGML_QUANT_SIZES.items()
        if (listed := file_type(kind.name)) is not None
    }


def names_in_block(name: str) -> dict[str, str]:
    architecture = next(kind for kind, own in gguf.MODEL_ARCH_NAMES.items() if own == name)
    return {
        found[1]: target.removeprefix("blk.0.")
        for source, (_, target) in gguf.get_tensor_name_map(architecture, 1).mapping.items()
        if (found := IN_BLOCK.fullmatch(source))
    }


def write(path: str, tables: dict[str, object]) -> None:
    lines = [f"export const {name} = {json.dumps(table)};\n" for name, table in tables.items()]
    (LIBRARY / path).parent.mkdir(exist_ok=True)
    (LIBRARY / path).write_text(NOTICE + "".join(lines))


write(
    "encodings/ggml/generated/tables.ts",
    dict(TENSOR_TYPES=tensor_types(), IQ4_LEVELS=gguf.quants.IQ4_NL.kvalues),
)
write(
    "exports/gguf/generated/tables.ts",
    dict(
        VALUE_TYPES={kind.name: int(kind) for kind in gguf.GGUFValueType},
        TOKEN_TYPES={kind.name: int(kind) for kind in gguf.TokenType},
        OUTER_NAMES={
            kind.name: gguf.TENSOR_NAMES[kind]
            for kind in gguf.MODEL_TENSOR
            if re.fullmatch(r"(TOKEN|POS)_EMBD|OUTPUT(_NORM)?|ROPE_\w+", kind.name)
        },
        NAMES_IN_BLOCK={name: names_in_block(name) for name in ARCHITECTURES},
    ),
)
