"""Loads results as a user does, and measures them with transformers alone.

Usage: python load.py REQUESTS.json ANSWERS.json
"""

import json
import sys
from pathlib import Path
from typing import Any

import torch
import transformers
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES


def _load(folder: str) -> Any:
    config = json.loads(Path(folder, "config.json").read_text())
    loader: Any = transformers.AutoModelForImageTextToText
    if config["model_type"] in MODEL_FOR_CAUSAL_LM_MAPPING_NAMES:
        loader = transformers.AutoModelForCausalLM
    model, report = loader.from_pretrained(
        folder, dtype=torch.float32, trust_remote_code=True, output_loading_info=True
    )
    if report["missing_keys"]:
        raise ValueError(f"loading leaves {min(report['missing_keys'])} without its weights")
    return model


@torch.no_grad()
def _measure(request: dict[str, Any]) -> dict[str, Any]:
    tokens = torch.tensor(request["samples"])
    model, parent = _load(request["folder"]), _load(request["parent"])
    log_q, log_p = (
        one(input_ids=tokens, use_cache=False).logits[:, :-1].log_softmax(-1)
        for one in (model, parent)
    )
    # For each token that Espalier wrote, how far its logit is under the best.
    text = torch.tensor([[*request["prompt"], *request["written"]]])
    logits = model(input_ids=text, use_cache=False).logits[0, len(request["prompt"]) - 1 : -1]
    chosen = logits.gather(-1, text[0, len(request["prompt"]) :, None])[:, 0]
    model.generate(tokens[:1, :4], min_new_tokens=2, max_new_tokens=2, do_sample=False)
    return {
        "kl": (log_p.exp() * (log_p - log_q)).sum(-1).mean().item(),
        "shortfall": (logits[:, 1:].amax(-1) - chosen).max().item(),
    }


def main() -> None:
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    answers = []
    for request in json.loads(Path(sys.argv[1]).read_text()):
        try:
            answers.append(_measure(request))
        except Exception as error:  # One type's failure is a row of the table.
            answers.append({"error": f"{type(error).__name__}: {error}"})
    Path(sys.argv[2]).write_text(json.dumps(answers))


if __name__ == "__main__":
    main()
