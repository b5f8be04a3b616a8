"""What outages cause or worsen, reduced where the rows are solved."""
