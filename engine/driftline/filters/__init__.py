"""Filtering algorithms. They know nothing of any application."""
