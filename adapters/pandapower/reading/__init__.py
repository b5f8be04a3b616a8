"""What every kind of element is read and written with."""
