"""What kernels are made with: the compiler's options and cache, SIMD, array types, a clock."""
