# Merges every expert with another, and then rounds the whole model to 4 bits.
# For half the experts' bytes with no rounding, leave the second stage out.
name: merged-w4
model: ./my-mixture
data:
  calibration: { source: ./text.txt, samples: 64, length: 128 }
stages:
  - { method: puzzle-moe, sparsity: 0.5 }
  - { method: quantize, bits: 4, rounding: gptq }
