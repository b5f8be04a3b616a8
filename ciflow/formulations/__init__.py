"""The equations and unknowns that Newton's method can work on, one file each."""
