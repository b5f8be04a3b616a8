"""MATPOWER's and PYPOWER's case: the dict, and its .m and .mat files."""
