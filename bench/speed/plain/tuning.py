import torch
from torch import Tensor, nn
from torch.nn import functional

from .setup import DEVICE, load_on_device


class QuantizedLinear(nn.Module):
    """LR-QAT's low-rank correction inside fake quantization, with all of it left to autograd."""

    def __init__(self, stock: nn.Module, weight: Tensor, bits: int, group: int, rank: int) -> None:
        super().__init__()
        self.stock, self.is_quantized = stock, True
        self.high = 2 ** (bits - 1) - 1
        groups = weight.float().reshape(len(weight), -1, group)
        self.scale = (groups.abs().amax(-1, keepdim=True) / self.high).clamp(min=2**-24)
        self.scaled = (groups / self.scale).half()
        self.a = nn.Parameter(torch.zeros(len(weight), rank))
        self.b = nn.Parameter(torch.randn(rank, weight.shape[1]) / weight.shape[1] ** 0.5)
        self.log_scale = nn.Parameter(torch.zeros_like(self.scale))

    def forward(self, inputs: Tensor) -> Tensor:
        if not self.is_quantized:
            outputs: Tensor = self.stock(inputs)
            return outputs
        with torch.autocast(DEVICE.type, enabled=False):
            scaled = self.scaled + (self.a / len(self.b) @ self.b).view_as(self.scaled)
            codes = (scaled + (scaled.round() - scaled).detach()).clamp(-self.high - 1, self.high)
            weight = (codes * (self.scale * self.log_scale.exp())).flatten(1)
        return functional.linear(inputs, weight.to(inputs.dtype), getattr(self.stock, "bias", None))


class Tuning:
    """One model is both teacher and student, as it is in the sidecar."""

    def open(self, folder: str, linears: list[tuple[str, bool]], *grid: int) -> None:
        self.model = load_on_device(folder)
        self.quantized = []
        for name, is_transposed in linears:
            stock = self.model.get_submodule(name)
            weight = stock.weight.T if is_transposed else stock.weight
            self.quantized.append(QuantizedLinear(stock, weight, *grid).to(DEVICE))
            self.model.set_submodule(name, self.quantized[-1])
        self.trained = [one for one in self.model.parameters() if one.requires_grad]
        self.optimizer = torch.optim.AdamW(self.trained, weight_decay=0, fused=True)

    def _log_probabilities(self, tokens: Tensor, is_quantized: bool, bfloat16: bool) -> Tensor:
        for linear in self.quantized:
            linear.is_quantized = is_quantized
        with torch.autocast(DEVICE.type, torch.bfloat16, enabled=bfloat16):
            states = self.model.base_model(tokens[:, :-1], use_cache=False).last_hidden_state
        logits: Tensor = self.model.lm_head(states.flatten(0, 1).to(self.model.dtype))
        return logits.log_softmax(-1, dtype=torch.float32)

    def step(self, samples: list[list[int]], bfloat16: bool) -> float:
        tokens = torch.tensor(samples, device=DEVICE)
        with torch.no_grad():
            teacher = self._log_probabilities(tokens, False, bfloat16)
        student = self._log_probabilities(tokens, True, bfloat16)
        loss = functional.kl_div(student, teacher, reduction="batchmean", log_target=True)
        torch.autograd.backward(loss)
        nn.utils.clip_grad_norm_(self.trained, 1)
        self.optimizer.step()
        self.optimizer.zero_grad()
        return loss.item()
