"""Models of the economy and of asset prices over decades."""
