# Removes the same share of channels from every layer, so that the result is a stock checkpoint,
# which loads without trust_remote_code.
name: gpt2-narrow
model: hf:openai-community/gpt2
data:
  calibration: ./text.txt
stages:
  - { method: evo-esap, sparsity: 0.125, search: uniform }
