"""Kernels: each has a PyTorch reference, and a C++ form that runs on the CPU."""
