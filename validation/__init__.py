"""Cross-validation, comparisons of methods and benchmarks against peers."""
