"""Long runs: chunks, ranks, resuming, and the sanity report."""
