"""Reading and writing users' files."""

KEPT_PREFIX = "input_"  # of a user's column that has the name of a result
