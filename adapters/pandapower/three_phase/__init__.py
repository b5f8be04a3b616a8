"""A net with its three phases: `pp.runpp_3ph`, and `three_phase=True`."""
