"""pandapower nets as sources, and ciflow's algorithms inside pp.runpp."""
