# Makes a GGUF file of 91 MB from a chat model, with a type of llama.cpp's for each tensor.
# The recipe names no data, so the model generates its own.
# If the result misses the floor, the job fails but keeps it.
name: smollm2-91mb
model: hf:HuggingFaceTB/SmolLM2-135M-Instruct
stages:
  - { method: quantize, format: gguf, maxBytes: 91 MB }
exports: [gguf]
floor: { maxKl: 0.1 }
