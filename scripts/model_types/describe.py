"""Derives from transformers what planning must know of each model type, since it has no Python.

Usage: python -m scripts.model_types.describe FOLDER
`services/compression/families/model-type.ts` says what each field means.
"""

import argparse
import copy
import dataclasses
import inspect
import json
import re
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor, nn
from transformers.conversion_mapping import get_model_conversion_mapping
from transformers.core_model_loading import PrefixChange, WeightConverter, WeightRenaming
from transformers.pytorch_utils import Conv1D

from .tiny import model_types, tiny_model
from .tiny_settings import UNBUILDABLE
from .trace import Trace, block_lists, is_causal, trace_of

Facts = dict[str, Any]

LAYER_FIELDS = ("decoder_layers", "num_decoder_layers", "num_layers", "num_hidden_layers")
POSITION_FIELDS = ("max_position_embeddings", "max_target_positions", "max_seq_len")
# A router's or a gate's small differences decide much, and it is a tiny share of the weights.
CHOOSER = re.compile(r"(^|\.)(gate|router|shared_expert_gate|indexer)(\.|$)")


class UnsupportedError(Exception):
    """Its message completes the sentence 'Espalier cannot take the model type X:'."""


def _config_facts(config: Any) -> Facts:
    """The class's own defaults. Those that it computes from other fields are left out."""
    fields = [field for field in dataclasses.fields(config) if field.init]
    inherited = {field.name for field in dataclasses.fields(transformers.PreTrainedConfig)}
    defaults = {
        field.name: field.default
        for field in fields
        if field.name not in inherited
        and isinstance(field.default, bool | int | str)
        and not field.name.endswith("_token_id")
    }
    return {"defaults": defaults, "aliases": dict(config.attribute_map)}


def _rename(transform: Any) -> list[Facts]:
    scope = transform.scope_prefix
    within = {}
    if scope is not None:
        inner = f"{scope}." if scope else ""
        within = {"within": [f"{transform.base_model_prefix}.{inner}", inner]}
    targets = transform.target_patterns * len(transform.source_patterns)
    return [
        {"pattern": source.replace("*.", r".*\."), "to": target.replace(r"\1", "$1"), **within}
        for source, target in zip(transform.source_patterns, targets, strict=False)
    ]


def _unrenamed(model: Any, renames: list[WeightRenaming]) -> Facts:
    names = model.state_dict().keys()
    kept = set()
    for name in names:
        renamed = name
        for rename in renames:
            renamed, _ = rename.rename_source_key(renamed)
        if renamed not in names:
            kept.add(re.sub(r"\.\d+\.", ".*.", name))
    return {"unrenamed": sorted(kept)} if kept else {}


def _naming_facts(model: Any) -> Facts:
    transforms = get_model_conversion_mapping(model, add_legacy=False)
    renames = [one for one in transforms if isinstance(one, WeightRenaming)]
    # As in save_pretrained: a file may or may not have had the prefix.
    reversible = [one for one in reversed(renames) if not isinstance(one, PrefixChange)]
    body = model.base_model
    return {
        "body": model.base_model_prefix,
        "inBody": [] if body is model else [name for name, _ in body.named_children()],
        "onLoad": [rename for one in renames for rename in _rename(one)],
        "onSave": [rename for one in reversible for rename in _rename(one.reverse_transform())],
        **_unrenamed(model, renames),
    }


def _converter_facts(model: Any, suffixes: set[str]) -> Facts:
    """How files hold the blocks' tensors that transformers puts together as it loads."""
    facts: Facts = {"pieces": {}, "concatenated": {}}
    for one in get_model_conversion_mapping(model, add_legacy=False):
        if not isinstance(one, WeightConverter):
            continue
        target = one.target_patterns[0].lstrip(".")
        suffix = next((name for name in sorted(suffixes) if name.endswith(target)), None)
        if suffix is None:
            continue
        operations = [type(operation).__name__ for operation in one.operations]
        sources = [re.sub(r"[\\$^]", "", source) for source in one.source_patterns]
        if operations[0] == "MergeModulelist":
            facts["pieces"][suffix] = [source.split(".")[-2] for source in sources]
        elif operations == ["Concatenate"] and one.operations[0].dim == 0:  # type: ignore[attr-defined]
            start = suffix.removesuffix(target)
            facts["concatenated"][suffix] = [start + source.lstrip(".") for source in sources]
        else:
            raise UnsupportedError(f"its files hold {suffix} in another layout than the model does")
    return facts


def _is_projection(site: str, suffix: str, module: nn.Module, trace: Trace) -> bool:
    gives_matrix_product = type(module) is Conv1D or (
        isinstance(module, nn.Linear) and isinstance(trace.outputs.get(site), Tensor)
    )
    is_grouped = hasattr(module, "n_groups")
    is_called = site in trace.outputs and isinstance(trace.inputs[site], Tensor)
    return gives_matrix_product and is_called and not is_grouped and not CHOOSER.search(suffix)


def _expert_facts(module: Any, name: str, trace: Trace) -> Facts | None:
    if any(getattr(module, name) is weight for weight in trace.batched):
        return {"transposed": True}
    if not hasattr(module, "has_gate"):
        return None
    facts: Facts = {"transposed": True} if module.is_transposed else {}
    if module.has_bias:
        facts["hasBias"] = True
    if name == "gate_up_proj":
        facts["joins"] = "halves" if module.is_concatenated else "interleaved"
    return facts


def _takes_attention_function(module: nn.Module) -> bool:
    is_inside = hasattr(module, "config") and any(module.children())
    return is_inside and "attention_interface(" in inspect.getsource(type(module).forward)


def _block_facts(model: Any, blocks: str, trace: Trace) -> Facts:
    """By the name inside a block, over all kinds of block."""
    kept, transposed, attentions, suffixes = set(), set(), set(), set()
    stacks: Facts = {}
    shared_inputs: Facts = {}
    quantized = 0
    for index, block in enumerate(model.get_submodule(blocks)):
        readers: dict[tuple[str, int], str] = {}
        for inner, module in block.named_modules():
            site = f"{blocks}.{index}.{inner}"
            if site in trace.outputs and _takes_attention_function(module):
                attentions.add(inner)
            for name, weight in module.named_parameters(recurse=False):
                suffix = f"{inner}.{name}"
                suffixes.add(suffix)
                if weight.ndim == 3 and (facts := _expert_facts(module, name, trace)) is not None:
                    stacks[suffix] = facts
                elif name == "weight" and _is_projection(site, inner, module, trace):
                    if type(module) is Conv1D:
                        transposed.add(suffix)
                    # Between modules, a config may decide what is shared.
                    source = (inner.rpartition(".")[0], id(trace.inputs[site]))
                    if (first := readers.setdefault(source, suffix)) != suffix:
                        shared_inputs[suffix] = first
                else:
                    if name == "weight" and weight.ndim == 2:
                        kept.add(suffix)
                    continue
                quantized += weight.numel()

    total = sum(weight.numel() for weight in model.get_submodule(blocks).parameters())
    if quantized < total / 2:
        raise UnsupportedError(
            "most of its weights are neither linear layers nor the usual expert tensors"
        )
    converters = _converter_facts(model, suffixes)
    if not converters["pieces"].keys() <= stacks.keys():
        raise UnsupportedError("its experts are not transformers' usual expert tensors")
    return {
        "kept": sorted(kept),
        "transposed": sorted(transposed),
        "sharedInputs": shared_inputs,
        "stacks": stacks,
        "attentions": sorted(attentions),
        **converters,
    }


def _blocks_of(model: Any, trace: Trace) -> str:
    lists = block_lists(model, trace)
    if len(lists) != 1:
        raise UnsupportedError("its layers are not one list of blocks that run one after another")
    (blocks,) = lists
    sites = [f"{blocks}.{index}" for index in range(len(model.get_submodule(blocks)))]
    if [site for site in trace.calls if site in sites] != sites:
        raise UnsupportedError("its blocks do not each run once, one after another")
    inside = [id(weight) for block in model.get_submodule(blocks) for weight in block.parameters()]
    if len(set(inside)) < len(inside):
        raise UnsupportedError("its blocks share weights")
    return blocks


def _final_norm(blocks: str, trace: Trace) -> str | None:
    parent = blocks.rpartition(".")[0]
    states: Any = trace.outputs[parent][0] if parent in trace.outputs else None
    after = [site for site in trace.calls if site.rpartition(".")[0] == parent]

    def gives_the_states(site: str) -> bool:
        # GPT-2 returns a view of its norm's output.
        output = trace.outputs[site]
        return isinstance(output, torch.Tensor) and output.data_ptr() == states.data_ptr()

    return None if states is None else next(filter(gives_the_states, after), None)


def _needs_decoder_flag(model: Any) -> bool:
    """The classes of BERT and its like attend both ways unless their config says otherwise."""
    if getattr(type(model.config), "is_decoder", True):
        return False
    config = copy.deepcopy(model.config)
    config.is_decoder = False
    try:
        return not is_causal(type(model)(config).eval())
    except AssertionError:
        return True


def _first_field(config: Any, fields: tuple[str, ...]) -> str | None:
    return next((field for field in fields if getattr(config, field, None)), None)


def describe(model: Any) -> Facts:
    if not is_causal(model):
        raise UnsupportedError("its predictions depend on later tokens")
    trace = trace_of(model)
    blocks = _blocks_of(model, trace)
    names = {module: name for name, module in model.named_modules()}
    head = f"{names[model.get_output_embeddings()]}.weight"
    text = model.config.text_config if "text_config" in model.config.sub_configs else model.config
    facts = {
        "className": type(model).__name__,
        **_config_facts(text),
        "layersField": _first_field(text, LAYER_FIELDS),
        "positionsField": _first_field(text, POSITION_FIELDS),
        "needsDecoderFlag": _needs_decoder_flag(model) or None,
        "blocks": blocks,
        "embedding": f"{names[model.get_input_embeddings()]}.weight",
        "head": head,
        "finalNorm": _final_norm(blocks, trace),
        "canTie": head in (type(model)._tied_weights_keys or {}),
        "naming": _naming_facts(model),
        "inBlock": _block_facts(model, blocks, trace),
    }
    if text is not model.config:
        facts["wrapper"] = {
            "textType": text.model_type,
            "languageModel": blocks.rpartition(".")[0],
        }
    return {name: value for name, value in facts.items() if value is not None}


def _facts_of(model_type: str) -> Facts:
    if reason := UNBUILDABLE.get(model_type):
        return {"refusal": reason[0].lower() + reason[1:].rstrip("."), "isUnbuilt": True}
    try:
        return describe(tiny_model(model_type))
    except UnsupportedError as error:
        return {"refusal": str(error)}


def main() -> None:
    parser = argparse.ArgumentParser(description="Writes the table of model types.")
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    transformers.logging.set_verbosity_error()
    rows = [
        f"  {json.dumps(name)}: {json.dumps(_facts_of(name), separators=(',', ':'))},\n"
        for name in model_types()
    ]
    # The sweep that follows must be free to try every type.
    (folder / "failed-types.ts").write_text(
        "export const FAILED_TYPES: Readonly<Partial<Record<string, string>>> = {};\n"
    )
    (folder / "model-types.ts").write_text(
        "// Written by `npm run model-types`, from transformers. Do not edit.\n"
        'import type { ModelType, RefusedType } from "../model-type";\n\n'
        f'export const TRANSFORMERS_VERSION = "{transformers.__version__}";\n\n'
        "export const MODEL_TYPES: Readonly<Record<string, ModelType | RefusedType>> = {\n"
        f"{''.join(rows)}}};\n"
    )


if __name__ == "__main__":
    main()
