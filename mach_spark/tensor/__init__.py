"""Blocks of entries, the sampler and numeric kernels. Knows no Spark and no files."""
