"""Many rows of one network, solved side by side in SIMD lanes."""
