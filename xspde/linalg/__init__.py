"""Sparse Cholesky factors of matrices made of p × p blocks, one block row to a mesh node."""
