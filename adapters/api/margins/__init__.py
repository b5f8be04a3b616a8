"""The public ways to ask how much more a grid can take."""
