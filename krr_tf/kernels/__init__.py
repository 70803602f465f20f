"""Kernels: immutable records of parameters, one file each, with behaviour by dispatch."""
