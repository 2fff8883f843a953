"""Says how folders cut and end text by default: python read_text_settings.py REQUESTS ANSWERS"""

import json
import sys
from pathlib import Path

import gguf
import torch
import transformers
from peft import PeftModel
from transformers import AutoModelForCausalLM, AutoTokenizer, GenerationConfig

transformers.logging.disable_progress_bar()
torch.set_grad_enabled(False)


def of_gguf(path):
    fields = gguf.GGUFReader(path).fields
    return {key: one.contents() for key, one in fields.items() if key.startswith("tokenizer.")}


def of_folder(folder, text, base=None, tokens=None):
    tokenizer = AutoTokenizer.from_pretrained(folder)
    answer = {
        "tokenized": tokenizer(text)["input_ids"],
        "template": tokenizer.chat_template,
        "endTokens": GenerationConfig.from_pretrained(folder).eos_token_id,
    }
    if tokens:
        options = {"trust_remote_code": True, "dtype": torch.float32}
        model = AutoModelForCausalLM.from_pretrained(base or folder, **options)
        model = PeftModel.from_pretrained(model, folder) if base else model
        answer["topLogits"] = model(torch.tensor([tokens])).logits[0, :-1].amax(-1).tolist()
    return answer


requests = json.loads(Path(sys.argv[1]).read_text())
answers = [of_gguf(**one) if "path" in one else of_folder(**one) for one in requests]
Path(sys.argv[2]).write_text(json.dumps(answers))
