"""A day whose load changes: the queue is carried from one interval to the next."""
