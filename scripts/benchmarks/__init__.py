"""Benchmarks. Each ratio compares Driftline with a peer on the same data, in the same run."""
