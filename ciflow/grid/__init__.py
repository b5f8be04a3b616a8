"""The Network: its tables, labels, topology, admittances, ratings and checks."""
