# The main job on a published mixture of experts: a quarter of the experts go, and the rest are tuned
# to 4 bits. It runs on two CPU cores with ESPALIER_MEMORY=12GB. docs/results.md has its figures.
# More samples and steps lose less. Calibrate on text like your traffic: experts that it does not use go first.
name: granite-pruned-w4
model: hf:ibm-granite/granite-3.1-1b-a400m-instruct
data:
  calibration: { source: ./calibration.txt, samples: 16, length: 256 }
  search: { samples: 2 }
  evaluation: { source: ./held-out.txt, samples: 16, length: 256 }
stages:
  - { method: evo-esap, sparsity: 0.25 }
  - { method: lr-qat, bits: 4, groupSize: 32, steps: 10, batch: 2 }
