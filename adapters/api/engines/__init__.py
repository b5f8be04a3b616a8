"""The balanced and the multiphase engine, behind one interface."""
