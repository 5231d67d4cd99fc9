"""Scripts that measure the figures in the docs. Each takes the folder of public data sets."""
