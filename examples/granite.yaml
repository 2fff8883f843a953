# Removes a quarter of Granite's experts, and quantizes the rest to 4 bits with training.
# It runs on two CPU cores with ESPALIER_MEMORY=12GB, and docs/results.md has its figures.
# Calibrate on text like your traffic, because experts that it does not use are removed first.
name: granite-pruned-w4
model: hf:ibm-granite/granite-3.1-1b-a400m-instruct
data:
  calibration: { source: ./calibration.txt, samples: 16, length: 256 }
  search: { samples: 2 }
  evaluation: { source: ./held-out.txt, samples: 16, length: 256 }
stages:
  - { method: evo-esap, sparsity: 0.25, criterion: reap }
  - { method: lr-qat, bits: 4, groupSize: 32, steps: 10, batch: 2 }
