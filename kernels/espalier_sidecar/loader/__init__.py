"""The checkpoint loader. Its files are copied into checkpoints: import only torch and transformers."""
