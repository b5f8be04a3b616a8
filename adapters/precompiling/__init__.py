"""Compiling all kernels ahead of their use: for `ciflow compile`, and for a wheel."""
