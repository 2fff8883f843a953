"""The baselines: plain PyTorch and transformers, as one would write them without Espalier."""
