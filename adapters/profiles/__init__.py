"""Arrays, DataFrames and CSV files as rows of values."""
