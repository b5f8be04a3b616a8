"""Derivatives in the source's own tables, ids and units."""
