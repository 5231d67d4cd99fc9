"""Pictures of a run, for any model, from the chart that it declares."""
