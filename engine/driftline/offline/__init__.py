"""Work on whole series, away from the live path."""
