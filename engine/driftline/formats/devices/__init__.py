"""The exports and messages of glucose monitors."""
