"""The handler of each RPC in proto/sidecar.proto."""

from collections.abc import Callable
from typing import Any

from ..generated import sidecar_pb2 as proto
from . import generation, lifecycle, measuring, models, tensors, text, training
from .state import Call, State

SERVICE = proto.DESCRIPTOR.services_by_name["SidecarService"]
RPCS = SERVICE.methods_by_name

HANDLERS: dict[str, Callable[[State, Any, Call], Any]] = {
    "Describe": lifecycle.describe,
    "Release": lifecycle.release,
    "Tokenize": text.tokenize,
    "Detokenize": text.detokenize,
    "RenderChats": text.render_chats,
    "DescribeTokenizer": text.describe_tokenizer,
    "Compute": tensors.compute,
    "Save": tensors.save,
    "OpenModel": models.open_model,
    "RunByDefault": models.run_by_default,
    "OpenWalk": models.open_walk,
    "Advance": models.advance,
    "Observe": measuring.observe,
    "ObserveAhead": measuring.observe_ahead,
    "OpenScorer": measuring.open_scorer,
    "Score": measuring.score,
    "OpenTrainer": training.open_trainer,
    "Step": training.step,
    "SaveTrainer": training.save_trainer,
    "RestoreTrainer": training.restore_trainer,
    "Generate": generation.generate,
    "OpenRunner": generation.open_runner,
    "OpenAdapter": generation.open_adapter,
    "OpenSequence": generation.open_sequence,
    "Extend": generation.extend,
}

# In a group, these need no other rank, and leave nothing that another rank's calls read.
LEADER_ONLY = {
    *("Describe", "Tokenize", "Detokenize", "RenderChats", "DescribeTokenizer", "RunByDefault"),
    *("Save", "SaveTrainer"),
    *("Generate", "OpenRunner", "OpenAdapter", "OpenSequence", "Extend"),
}
