"""One power flow: its options, its starts, and which solution to believe."""
