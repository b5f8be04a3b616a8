"""Sparse LU of matrices made of 2x2 blocks."""
