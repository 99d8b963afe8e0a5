"""Reading and writing users' files."""

KEPT_PREFIX = "input_"  # A user's column that has the name of a result gets this prefix.
TEXT_KINDS = "OUSV"  # A column of one of these `dtype.kind`s may hold text, in NumPy or in Arrow.
