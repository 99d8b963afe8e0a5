"""Laws of times: construction and moment matching."""
