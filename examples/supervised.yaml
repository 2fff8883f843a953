# Quantization-aware fine-tuning on prompts and answers, such as
#   {"prompt": "What is 7 times 6?", "answer": "42"}
# Only the answers are trained on. One record in ten is held out for the report.
# The model is meant to move from the original here, so judge it by perplexity and not by KL.
name: gpt2-w4-supervised
model: hf:openai-community/gpt2
data:
  training: ./answers.jsonl
stages:
  - { method: lr-qat, bits: 4, loss: ce, steps: 200 }
