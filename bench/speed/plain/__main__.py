"""`python -m plain CLASS` calls an instance's methods, one JSON line in and one out for each."""

import json
import signal
import sys

import torch
import transformers

from .auto_round import AutoRound
from .generation import Generation
from .gptq import Gptq
from .llama_cpp import LlamaCpp
from .llm_compressor import LlmCompressor
from .loading import Loading
from .overlap import Overlap
from .products import Products
from .pruning import Pruning
from .setup import Setup
from .tuning import Tuning

signal.signal(signal.SIGINT, signal.SIG_IGN)
transformers.logging.set_verbosity_error()
transformers.logging.disable_progress_bar()

kinds = (
    AutoRound,
    Generation,
    Gptq,
    LlamaCpp,
    Loading,
    Overlap,
    LlmCompressor,
    Products,
    Pruning,
    Setup,
    Tuning,
)
baseline = {kind.__name__: kind for kind in kinds}[sys.argv[1]]()
for line in sys.stdin:
    method, *arguments = json.loads(line)
    run = torch.cuda.max_memory_reserved if method == "gpu_peak" else getattr(baseline, method)
    print(json.dumps(run(*arguments)), flush=True)
