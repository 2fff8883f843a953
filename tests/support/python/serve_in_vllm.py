"""Scores tokens in vLLM, in a fork for each model: python serve_in_vllm.py REQUESTS ANSWERS"""

import json
import math
import multiprocessing
import os
import sys
import traceback
from pathlib import Path

os.environ.update(
    DO_NOT_TRACK="1",
    GLOO_SOCKET_IFNAME="lo",
    HF_HUB_OFFLINE="1",
    OMP_NUM_THREADS="1",
    TORCHDYNAMO_DISABLE="1",
    VLLM_CACHE_ROOT=os.environ["HF_HOME"],
    VLLM_CPU_OMP_THREADS_BIND="nobind",
    VLLM_ENABLE_V1_MULTIPROCESSING="0",
    VLLM_HOST_IP="127.0.0.1",
    VLLM_LOGGING_LEVEL="ERROR",
    VLLM_NO_USAGE_STATS="1",
)

import vllm.v1.worker.cpu_worker
from vllm.lora.request import LoRARequest
from vllm.model_executor.models import registry
from vllm_products import replace_products

SMALL = dict(max_model_len=64, max_num_seqs=2, max_num_batched_tokens=64, enforce_eager=True)
# vLLM inspects a model class in a new interpreter, which would take most of a case's time.
registry._run_in_subprocess = lambda inspect: inspect()


def log_probabilities(folder, tokens, adapter=None, hasPlugin=True, hasOwnKernels=False, **options):
    if not hasPlugin:
        os.environ["VLLM_PLUGINS"] = ""
    if not hasOwnKernels:
        replace_products()
        # The CPU's kernel for RoPE gives DeepSeek other values than vLLM's own reference does.
        options.update(compilation_config={"custom_ops": ["all", "-rotary_embedding"]})
    if adapter:
        options.update(enable_lora=True, max_lora_rank=32)
    settings = {"dtype": "float32", "kv_cache_memory_bytes": 2**26, **SMALL, **options}
    model = vllm.LLM(
        folder, model_impl="vllm", skip_tokenizer_init=True, gpu_memory_utilization=0.05, **settings
    )
    [output] = model.generate(
        {"prompt_token_ids": tokens},
        vllm.SamplingParams(max_tokens=1, prompt_logprobs=0, detokenize=False),
        lora_request=adapter and LoRARequest("tuned", 1, adapter),
        use_tqdm=False,
    )
    scored = zip(tokens[1:], output.prompt_logprobs[1:], strict=True)
    values = [found[token].logprob for token, found in scored]
    return {"logProbabilities": values} if all(map(math.isfinite, values)) else {"error": "NaN"}


def answer(request, sending):
    try:
        sending.send(log_probabilities(**request))
    except Exception:
        sending.send({"error": traceback.format_exc(limit=-3)})
    os._exit(0)


def answer_in_fork(request):
    context = multiprocessing.get_context("fork")
    receiving, sending = context.Pipe(duplex=False)
    fork = context.Process(target=answer, args=(request, sending))
    fork.start()
    sending.close()
    try:
        return receiving.recv()
    except EOFError:
        return {"error": "vLLM's process died."}
    finally:
        fork.join()


requests = json.loads(Path(sys.argv[1]).read_text())
Path(sys.argv[2]).write_text(json.dumps([answer_in_fork(request) for request in requests]))
