"""All that touches the outside: hosts, files, tables, plots and the command line."""
