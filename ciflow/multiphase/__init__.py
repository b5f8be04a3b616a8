"""Unbalanced grids: a model with a node for each phase and neutral, and its Newton."""
