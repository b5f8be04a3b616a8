"""The verdict on a list of outages."""
