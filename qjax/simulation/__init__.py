"""Queues run customer by customer: on random times, or on a user's log."""
