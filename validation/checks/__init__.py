"""ciflow's answers beside those of other programs, and beside the power balance."""
