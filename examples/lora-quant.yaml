# A PEFT adapter in under two bits for each value. The text only judges it, and lets ID:auto find it.
name: code
model: hf:openai-community/gpt2
data:
  calibration: { source: ./code.jsonl, length: 128 }
stages:
  - { method: lora-quant, adapter: ./gpt2-code-lora, bits: 3, maxBits: 2 }
exports: [peft]
