"""Products, subspaces and the few kernels that touch a whole array."""
