"""From a batch of records to estimates, alerts and dead letters. `task` is the way in."""
