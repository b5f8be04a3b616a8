"""The iterations that solve the equations, and the table of their names."""
