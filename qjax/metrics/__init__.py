"""What a solved queue tells its user."""
