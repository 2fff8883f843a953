"""Decodes blocks with the gguf package: python decode_ggml.py REQUESTS.json ANSWERS.json"""

import json
import sys
from pathlib import Path

import gguf
import numpy


def decoded(name, rows):
    kind = gguf.GGMLQuantizationType[name.upper()]
    return gguf.dequantize(numpy.array(rows, dtype=numpy.uint8), kind).flatten().tolist()


requests = json.loads(Path(sys.argv[1]).read_text())
Path(sys.argv[2]).write_text(json.dumps([decoded(**request) for request in requests]))
