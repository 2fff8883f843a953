import torch

from .setup import load


class Generation:
    def open(self, folder: str) -> None:
        self.model = load(folder)

    @torch.inference_mode()
    def generate(self, prompt: list[int], count: int) -> list[int]:
        lengths = {"min_new_tokens": count, "max_new_tokens": count}
        made = self.model.generate(torch.tensor([prompt]), do_sample=False, **lengths)
        tokens: list[int] = made[0, len(prompt) :].tolist()
        return tokens
