"""Kernels: each has a PyTorch reference, a C++ form for the CPU and a CUDA form."""
