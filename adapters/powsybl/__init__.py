"""PowSyBl's networks. pypowsybl parses the files, and solves nothing."""
