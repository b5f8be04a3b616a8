"""A feeder: its elements as admittances between nodes, its loads, and what holds its voltage."""
