"""Runs each snippet as a user would paste it, and names the class of the model that it leaves."""

import json
import os
import sys
from pathlib import Path
from typing import Any

import torch


def run(folder: str, code: str) -> str:
    os.chdir(folder)
    names: dict[str, Any] = {}
    exec(code, names)
    logits = names["model"](torch.tensor([[1, 2, 3]])).logits
    assert logits.isfinite().all()
    return type(names["model"]).__name__


requests = json.loads(Path(sys.argv[1]).read_text())
Path(sys.argv[2]).write_text(json.dumps([run(**request) for request in requests]))
