"""From the probabilities of the levels to numbers: totals, scalar metrics and waits."""
