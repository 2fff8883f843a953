# 4-bit weights, 8-bit activations, and 4-bit keys and values.
name: gpt2-w4a8kv4
model: hf:openai-community/gpt2
data:
  calibration: { source: ./text.txt, samples: 64, length: 128 }
stages:
  - { method: lr-qat, bits: 4, activationBits: 8, kvBits: 4, steps: 150 }
