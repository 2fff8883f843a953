# Mixed precision: a search chooses each layer's bit width, so that the weights fit in 120 MB.
name: gpt2-120mb
model: hf:openai-community/gpt2
data:
  calibration: { source: ./text.txt, samples: 64, length: 128 }
stages:
  - { method: quantize, rounding: gptq, maxBytes: 120 MB }
