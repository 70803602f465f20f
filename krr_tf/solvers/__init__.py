"""Solvers of (K + lambda I) x = y, which know a kernel only as an operator."""
