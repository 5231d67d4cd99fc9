"""Forecast paths: when the next steps fall, and what a key's state expects at each."""
