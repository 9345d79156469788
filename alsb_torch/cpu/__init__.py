"""What the CPU kernels are built on: compilation, SIMD vectors and threads."""
