"""A row is the grid with some values replaced and some elements out."""
