"""Building blocks for kernels: compilation, random numbers, elementary functions, resampling."""
