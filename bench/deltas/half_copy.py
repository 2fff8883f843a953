"""Saves a model in FP16: SOURCE FOLDER."""

import sys

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

if __name__ == "__main__":
    source, folder = sys.argv[1:]
    AutoModelForCausalLM.from_pretrained(source, dtype=torch.float16).save_pretrained(folder)
    AutoTokenizer.from_pretrained(source).save_pretrained(folder)
