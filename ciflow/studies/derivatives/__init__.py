"""Derivatives of results by inputs; `a_by_b` is ∂a/∂b. Begin at linear_model.py."""
