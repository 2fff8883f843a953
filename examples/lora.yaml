# Trains a LoRA adapter on prompts and answers, averaged over two runs. PEFT loads exports/peft.
name: gpt2-lora
model: hf:openai-community/gpt2
data:
  training: ./answers.jsonl
stages:
  - { method: finetune, mode: lora, rank: 8, steps: 100, runs: 2 }
exports: [peft]
