"""The queue, its states and its transitions."""
