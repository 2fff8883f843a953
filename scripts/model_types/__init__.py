"""Tools that cover every causal language model type of the pinned transformers."""
