# Tries methods for ten minutes, and keeps the best result that fits in 90 MB.
name: gpt2-90mb
model: hf:openai-community/gpt2
data:
  calibration: { source: ./text.txt, samples: 64, length: 128 }
stages:
  - { method: auto, maxBytes: 90 MB, minutes: 10 }
