"""Grids and tables of queues, run locally or on a cluster."""
