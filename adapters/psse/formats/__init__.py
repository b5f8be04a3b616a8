"""From each kind of file to the same records."""
