"""Controls and devices, one file each. Users' pickled nets name the public ones' modules."""
