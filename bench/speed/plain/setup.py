import json
from pathlib import Path
from typing import Any

import torch
import transformers
from safetensors.torch import save_file
from tokenizers import ByteLevelBPETokenizer

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")


def load(folder: str) -> Any:
    model = transformers.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
    return model.eval().requires_grad_(False)


def load_on_device(folder: str) -> Any:
    """As in the sidecar, a GPU runs a model in the dtype of its files."""
    if DEVICE.type == "cpu":
        return load(folder)
    model: Any = transformers.AutoModelForCausalLM.from_pretrained(folder)
    return model.to(DEVICE).eval().requires_grad_(False)


class Setup:
    def threads(self) -> int:
        return torch.get_num_threads()

    def random_model(self, folder: str, text: str, config: dict[str, Any], dtype: str) -> None:
        trained = ByteLevelBPETokenizer()
        trained.train([text], vocab_size=2048, special_tokens=["<end>"], show_progress=False)
        tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=trained._tokenizer)
        tokenizer.save_pretrained(folder)
        torch.manual_seed(0)
        with DEVICE:
            model = transformers.AutoModelForCausalLM.from_config(
                transformers.AutoConfig.for_model(**config, eos_token_id=0), dtype=dtype
            )
        model.save_pretrained(folder)

    def random_adapter(self, folder: str, base: str) -> None:
        """Writes a LoRA of the query projections, as PEFT saves one."""
        torch.manual_seed(0)
        rank, tensors = 8, {}
        for name, module in load(base).named_modules():
            if name.endswith("q_proj"):
                prefix = f"base_model.model.{name}"
                tensors[f"{prefix}.lora_A.weight"] = torch.randn(rank, module.in_features) / 10
                tensors[f"{prefix}.lora_B.weight"] = torch.randn(module.out_features, rank) / 10
        save_file(tensors, Path(folder, "adapter_model.safetensors"))
        config = {"peft_type": "LORA", "r": rank, "lora_alpha": rank, "target_modules": ["q_proj"]}
        Path(folder, "adapter_config.json").write_text(json.dumps(config))
