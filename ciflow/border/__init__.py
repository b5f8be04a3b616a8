"""How a control joins Newton's method: the protocol, the border, and shared regulators."""
