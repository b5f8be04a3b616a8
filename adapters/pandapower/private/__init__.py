"""What pandapower's own solver leaves in a net, for the tools that read it."""
