"""Solutions in the source's own rows, ids and units: as tables, files and plots."""
