"""The elements that give or take power at a bus."""
