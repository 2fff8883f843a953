# A chat model as a 4-bit GGUF file. It names no data, so the model writes its own.
# The job fails, and keeps its result, if that strays too far from the parent.
name: smollm2-q4
model: hf:HuggingFaceTB/SmolLM2-135M-Instruct
stages:
  - { method: lr-qat, bits: 4, steps: 20 }
exports: [gguf, compressed-tensors]
floor: { maxKl: 0.3 }
