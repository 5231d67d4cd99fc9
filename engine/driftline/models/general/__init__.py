"""Models for any numeric feed."""
