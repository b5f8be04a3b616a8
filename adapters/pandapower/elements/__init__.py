"""A file for each kind of element: from its table to the grid, and on to its result table."""
