"""The controls of a feeder, which act between solves."""
