"""pandapower's own loops, `run_timeseries` and `run_contingency`, as batches."""
