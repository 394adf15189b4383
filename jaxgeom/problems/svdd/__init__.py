"""Support vector data description: the enclosing ball with outliers, and with kernels."""
