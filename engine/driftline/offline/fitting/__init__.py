"""Estimating a model's parameters from whole series, on the kernels of the live filters.

`space` maps free coordinates to settings, and `likelihood` scores them. `exact`, `surface`, `smcw`
and `pmcmc` are the methods. `procedure` runs one and judges it, and `result` is what it reports.
"""
