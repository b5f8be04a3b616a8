"""The part of MATLAB's language that case files are written in."""
