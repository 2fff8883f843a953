# The demo: small enough for two CPU cores. `npm run demo` writes the text beside a copy of this.
name: distilgpt2-pruned-w4
model: hf:distilbert/distilgpt2
data:
  calibration: { source: ./moby-dick.txt, samples: 32, length: 64 }
  search: { samples: 8 }
  # With no source of its own, evaluation uses the last tenth of the text, which nothing else sees.
  evaluation: { samples: 16, length: 128 }
stages:
  - { method: evo-esap, sparsity: 0.25 }
  - { method: lr-qat, bits: 4, groupSize: 32, steps: 30 }
