"""Uses a gateway as HF_ENDPOINT, and answers tasks afresh. Takes REQUEST.json ANSWER.json."""

import json
import sys
from pathlib import Path

import huggingface_hub
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

torch.set_grad_enabled(False)
request = json.loads(Path(sys.argv[1]).read_text())
name = request["name"]


def load(repository, **options):
    return AutoModelForCausalLM.from_pretrained(repository, dtype=torch.float32, **options)


def top_logits(model):
    return model(torch.tensor([request["tokens"]])).logits[0, :-1].amax(-1).tolist()


def refusal(repository, path, **options):
    try:
        huggingface_hub.hf_hub_download(repository, path, **options)
    except huggingface_hub.errors.HfHubHTTPError as error:
        return [type(error).__name__, error.response.status_code]


def likelihood(context, ending):
    """And whether each of its tokens is the likeliest."""
    ids = tokenizer(f"{context} {ending}", return_tensors="pt").input_ids[0]
    start = len(tokenizer(context).input_ids)
    log_p = model(ids[None]).logits[0, start - 1 : -1].log_softmax(-1)
    return log_p.gather(-1, ids[start:, None]).sum().item(), torch.equal(
        log_p.argmax(-1), ids[start:]
    )


def choice(item):
    scores = [
        likelihood(f"Question: {item['question']}\nAnswer:", one)[0] for one in item["choices"]
    ]
    per_character = [score / len(one) for score, one in zip(scores, item["choices"], strict=True)]
    return [kind.index(max(kind)) == item["label"] for kind in (scores, per_character)]


model = load(name, trust_remote_code=True)
tokenizer = AutoTokenizer.from_pretrained(name)
commit = huggingface_hub.model_info(name).sha
answer = {
    "commit": commit,
    "topLogits": [
        top_logits(model),
        top_logits(load(name, subfolder="exports/transformers", revision=commit)),
        top_logits(load(request["export"])),
    ],
    "shardedClass": type(load(request["sharded"])).__name__,
    "snapshot": huggingface_hub.snapshot_download(name),
    "top": sorted(entry.path for entry in huggingface_hub.list_repo_tree(name, "exports")),
    "refs": [
        [ref.name, ref.target_commit] for ref in huggingface_hub.list_repo_refs(name).branches
    ],
    "head": huggingface_hub.model_info(name, revision="HEAD", files_metadata=True).sha,
    "commits": [one.commit_id for one in huggingface_hub.list_repo_commits(name)],
    "paths": [
        [type(entry).__name__, entry.path]
        for entry in huggingface_hub.get_paths_info(name, ["config.json", "exports", "none"])
    ],
    "verified": vars(huggingface_hub.HfApi().verify_repo_checksums(name)) | {"verified_path": None},
    "globbed": huggingface_hub.HfFileSystem().glob(f"{name}/exports/**/*.gguf"),
    "refusals": [
        refusal(name, "no-such-file"),
        refusal(name, "config.json", revision="v2"),
        refusal("espalier/nothing", "config.json"),
        refusal(name, "config.json", token="wrong", cache_dir=Path(sys.argv[2]).parent / "empty"),
    ],
    "lastWords": [likelihood(*text.rsplit(" ", 1)) for text in request["passages"]],
    "choices": [choice(item) for item in request["questions"]],
}
Path(sys.argv[2]).write_text(json.dumps(answer))
