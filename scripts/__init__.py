"""Tools that measure the project: accuracy, speed and fault drills."""
