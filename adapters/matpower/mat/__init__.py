"""MATLAB's binary .mat format."""
