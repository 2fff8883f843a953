# Each layer's experts become small cores between shared factors, in 70% of their values.
name: factored-experts
model: ./my-mixture
data:
  calibration: { source: ./text.txt, samples: 64, length: 128 }
stages:
  - { method: td-moe, sparsity: 0.3, weighting: input }
