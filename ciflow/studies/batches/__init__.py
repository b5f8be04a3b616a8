"""Many scenarios of one network, solved side by side in SIMD lanes."""
