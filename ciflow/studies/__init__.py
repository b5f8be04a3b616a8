"""Studies made of many solves, or of the factors that one leaves behind."""
