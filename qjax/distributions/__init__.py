"""Laws of times: construction, moment matching and fitting."""
