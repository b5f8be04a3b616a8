"""The ciflow command."""
