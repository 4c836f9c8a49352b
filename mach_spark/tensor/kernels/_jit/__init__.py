"""Compiles kernels and loads their machine code. docs/kernels.md says why, and how to add one."""
