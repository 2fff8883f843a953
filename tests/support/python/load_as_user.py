"""Loads checkpoints as a user does, with only torch and transformers, and measures them afresh.

python load_as_user.py REQUESTS.json ANSWERS.json
"""

import json
import sys
import tempfile
from pathlib import Path

import torch
import transformers
from mask_axes import mask_axes, mask_rate
from torch.overrides import TorchFunctionMode
from transformers import AutoModelForCausalLM, AutoTokenizer

transformers.logging.disable_progress_bar()
torch.set_grad_enabled(False)


def load(folder, **options):
    return AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32, **options)


class Barred(TorchFunctionMode):
    """Adds a barrier to the result of a product."""

    def __init__(self, barrier):
        super().__init__()
        self.barrier = barrier

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        return result + self.barrier if function is torch.nn.functional.linear else result


def blocks_of(model):
    body = getattr(model, "model", model.base_model)
    body = getattr(body, "language_model", body)
    return body.layers if hasattr(body, "layers") else body.h


def mlp_of(model, block):
    layer = blocks_of(model)[block]
    return next(
        getattr(layer, n) for n in ("mlp", "mixer", "block_sparse_moe") if hasattr(layer, n)
    )


def mask_experts(parent, layers):
    """The paper's way to simulate removal: a logit of minus infinity in the stock router."""
    for layer in layers:
        mlp = mlp_of(parent, layer["block"])
        router = mlp.gate if hasattr(mlp, "gate") else mlp.router
        barrier = torch.full((router.num_experts,), -torch.inf)
        barrier[layer["kept"]] = 0
        for name, tensor in router.state_dict().items():
            if name.endswith("correction_bias"):
                tensor += barrier

        def forward(hidden, stock=router.forward, barrier=barrier):
            with Barred(barrier):
                return stock(hidden)

        router.forward = forward


def mask_channels(parent, layers):
    """A removed channel reads as its mean where a bias can hold that, and as zero elsewhere."""
    for layer in layers:
        if parent.config.model_type == "gpt2":
            down = parent.transformer.h[layer["block"]].mlp.c_proj
        else:
            down = mlp_of(parent, layer["block"]).down_proj
        means = torch.tensor(layer["meanActivations"]) * (down.bias is not None)
        is_kept = torch.zeros(len(means), dtype=torch.bool)
        is_kept[layer["kept"]] = True
        down.register_forward_pre_hook(
            lambda _, inputs, is_kept=is_kept, means=means: torch.where(is_kept, inputs[0], means)
        )


def loads_as_stock(folder):
    try:
        load(folder, trust_remote_code=False)
    except RuntimeError:
        return False
    return True


def resident_bytes(model):
    return sum(t.numel() * t.element_size() for t in [*model.parameters(), *model.buffers()])


def block_outputs(model, windows):
    outputs = []

    def keep(_block, _inputs, output):
        outputs.append(output[0] if isinstance(output, tuple) else output)

    hooks = [block.register_forward_hook(keep) for block in blocks_of(model)]
    model(windows)
    for hook in hooks:
        hook.remove()
    return torch.stack(outputs).double()


def angles(model, parent, windows):
    ours, theirs = (block_outputs(one, windows) for one in (model, parent))
    cosines = torch.cosine_similarity(ours, theirs, dim=-1).clamp(-1, 1)
    return cosines.acos().rad2deg().mean((1, 2)).tolist()


def cache_of(outputs):
    return {name: outputs[name] for name in ("past_key_values", "cache_params") if name in outputs}


def fingerprint(model, tokenizer):
    text = "The old mill stood by the river, and its wheel turned all day long."
    tokens = torch.tensor(tokenizer(text)["input_ids"][:9])
    logits = model(tokens[None]).logits[0, :-1]
    return {
        "tokens": tokens.tolist(),
        "topLogits": logits.amax(-1).tolist(),
        "nextTokenLogits": logits.gather(-1, tokens[1:, None])[:, 0].tolist(),
    }


def measure(request):
    folder = request["folder"]
    trusting = {"trust_remote_code": True}
    if "base" in request:
        trusting["base"] = request["base"]
    if "rate" in request:
        trusting["pruning_rate"] = request["rate"]
    model, loading = load(folder, output_loading_info=True, **trusting)
    # After the result, to show that loading one leaves the stock classes as they were.
    parent = load(request["parent"])
    tokenizer = AutoTokenizer.from_pretrained(folder)
    ids = tokenizer(Path(request["text"]).read_text())["input_ids"]
    windows = torch.tensor(ids[: request["samples"] * request["length"]]).view(
        -1, request["length"]
    )

    logits = model(windows).logits
    log_q = logits[:, :-1].log_softmax(-1)
    log_p = parent(windows).logits[:, :-1].log_softmax(-1)
    targets = windows[:, 1:, None]
    answer = {
        "fingerprint": fingerprint(model, tokenizer),
        "endTokens": model.generation_config.eos_token_id,
        "perplexity": (-log_q.gather(-1, targets).mean()).exp().item(),
        "parentPerplexity": (-log_p.gather(-1, targets).mean()).exp().item(),
        "kl": (log_p.exp() * (log_p - log_q)).sum(-1).mean().item(),
        "esap": torch.minimum(log_p, log_q).exp().sum(-1).mean().item(),
        "top1": (log_p.argmax(-1) == log_q.argmax(-1)).float().mean().item(),
        "missing": sorted(loading["missing_keys"]),
        "unexpected": sorted(loading["unexpected_keys"]),
        "loadsAsStock": loads_as_stock(folder),
        "parentClass": type(parent).__name__,
        "residentShare": resident_bytes(model) / resident_bytes(parent),
        "angles": angles(model, parent, windows),
    }

    own_dtype = AutoModelForCausalLM.from_pretrained(folder, **trusting)
    answer["ownDtype"] = str(own_dtype(windows).logits.dtype)
    answer["residentBytes"] = resident_bytes(own_dtype)
    generated = own_dtype.generate(windows[:1, :4], min_new_tokens=4, max_new_tokens=4)
    answer["generated"] = generated.shape[1] - 4

    with tempfile.TemporaryDirectory() as again:
        model.save_pretrained(again)
        resaved = load(again, trust_remote_code=True)(windows).logits
    answer["resavedGap"] = (resaved - logits).abs().max().item()
    if hasattr(model, "decode_weights"):
        model.decode_weights()
    answer["decodedGap"] = (model(windows).logits - logits).abs().max().item()

    if twin := request.get("twin"):
        twin_logits = load(twin, trust_remote_code=True)(windows).logits
        answer["twinGap"] = (twin_logits - logits).abs().max().item()
    prompt = windows[:1, :6]
    cached = model(prompt[:, 5:], **cache_of(model(prompt[:, :5], use_cache=True))).logits
    answer["cachedGap"] = (cached[0, 0] - logits[0, 5]).abs().max().item()

    if mask := request.get("mask"):
        if "rate" in request:
            parent = load(folder, trust_remote_code=True).decode_weights()
            mask_rate(parent, str(request["rate"]), mask["rates"][str(request["rate"])])
        elif "axes" in mask:
            mask_axes(parent, mask["axes"])
        else:
            masking = {"experts": mask_experts, "channels": mask_channels}[mask["units"]]
            masking(parent, mask["layers"])
        answer["maskedGap"] = (parent(windows).logits - logits).abs().max().item()
    return answer


requests = json.loads(Path(sys.argv[1]).read_text())
Path(sys.argv[2]).write_text(json.dumps([measure(request) for request in requests]))
