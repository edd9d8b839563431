"""numba kernels: arrays in, arrays out. All of them release the GIL."""
