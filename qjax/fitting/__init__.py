"""Laws from measured times."""
