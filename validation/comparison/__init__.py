"""The methods beside each other, and the paper's experiments."""
