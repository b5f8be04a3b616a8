"""The elements that regulate by themselves."""
