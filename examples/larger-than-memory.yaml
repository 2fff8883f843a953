# With ESPALIER_MEMORY=5GB, this compresses a 13.8 GB model by layer-wise offloading.
# Uniform pruning lets the result be exported. It has been run only on a random model of this shape.
name: olmoe-small-machine
model: hf:allenai/OLMoE-1B-7B-0125
data:
  calibration: { source: ./text.txt, samples: 32, length: 256 }
stages:
  - { method: evo-esap, sparsity: 0.25, search: uniform }
  - { method: quantize, bits: 4, rounding: nearest }
exports: [gguf]
