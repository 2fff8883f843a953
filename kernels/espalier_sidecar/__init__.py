"""Runs tensor programs and stock transformers models for a worker."""
