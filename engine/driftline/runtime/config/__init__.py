"""From a config and its parameter files to a checked plan for each pipeline."""
