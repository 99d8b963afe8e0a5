"""Searches for the cheapest system that meets its targets."""
