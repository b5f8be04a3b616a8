"""How far a grid can be pushed along a direction, up to a violation or the nose."""
