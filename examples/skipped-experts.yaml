# Each token runs two experts on average: more where its router is unsure, and fewer where it is sure.
# For a checkpoint that stock loaders run, use policy: uniform.
name: mean-top-2
model: ./my-mixture
data:
  calibration: { source: ./text.txt, samples: 64, length: 128 }
stages:
  - { method: expert-skipping, policy: aset, meanK: 2 }
