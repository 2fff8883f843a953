# A real mixture of experts, for a GPU: a quarter of the experts go, and the rest are tuned to 4 bits.
# Tuning holds the parent and the pruned model at once. By estimate that needs a GPU of 48 GB; this
# recipe has not been run.
# Calibrate on text like your traffic: experts that it does not use are the ones that go.
name: olmoe-pruned-w4
model: hf:allenai/OLMoE-1B-7B-0125
data:
  calibration: { source: ./calibration.jsonl, samples: 1024, length: 1024 }
  search: { samples: 64 }
  evaluation: { source: ./held-out.jsonl, samples: 128 }
stages:
  - { method: evo-esap, sparsity: 0.25, criterion: auto }
  - { method: lr-qat, bits: 4, groupSize: 128, rank: 16, steps: 1000 }
