"""DC grids and their converters."""
