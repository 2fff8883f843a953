"""The loader. Its files are copied into checkpoints, so import only torch and transformers."""
