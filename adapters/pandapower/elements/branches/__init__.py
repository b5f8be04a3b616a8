"""The elements between buses."""
