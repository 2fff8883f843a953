"""What a user's experts compute: python watch_experts.py REQUESTS.json ANSWERS.json"""

import json
import sys
from pathlib import Path

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import FlopCounterMode
from transformers import AutoModelForCausalLM

torch.set_grad_enabled(False)


def grouped_flops(rows, matrices, *_, **__):
    return 2 * rows[0] * rows[1] * matrices[-1]


FLOPS = {torch.ops.aten._grouped_mm: grouped_flops}


class LargestMade(TorchDispatchMode):
    """Views are left out, since they take no memory."""

    largest = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not function.is_view:
            self.largest = max(self.largest, result.numel())
        return result


def watch(request):
    model = AutoModelForCausalLM.from_pretrained(
        request["folder"],
        trust_remote_code=True,
        dtype=torch.float32,
        experts_implementation="eager",
    )
    experts, calls = model.model.layers[1].mlp.experts, []
    hook = experts.register_forward_pre_hook(lambda _, arguments: calls.append(arguments))
    model(torch.arange(5, 21)[None])
    hook.remove()
    with FlopCounterMode(display=False, custom_mapping=FLOPS) as counter, LargestMade() as made:
        experts(*calls[0])
    slots = int(calls[0][2].count_nonzero())
    return {"slots": slots, "flops": counter.get_total_flops(), "largest": made.largest}


requests = json.loads(Path(sys.argv[1]).read_text())
Path(sys.argv[2]).write_text(json.dumps([watch(request) for request in requests]))
