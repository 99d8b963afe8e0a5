"""Le Gall's approximation."""
