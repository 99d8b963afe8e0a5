"""Size limits, listed in docs/limits.md. Each is checked by arithmetic, before anything of that size is allocated."""

PHASES = 256
CLASSES = 8  # A queue has at most this many priority classes.
SERVERS = 10**6
CAPACITY = 10**15

LEVEL_WIDTH = 4_200  # This limits the states in one level, where a method forms dense matrices.
STATES = 2 * 10**7  # This limits the states in all levels, where a method iterates on them.
LEVELS = 2**22  # This limits the levels that are visited one by one.
STORED_NUMBERS = 3 * 10**8  # This limits the entries of the levels' matrices that a distribution or a derivative keeps.
DAY_NUMBERS = 10**8  # This limits the entries of the levels' matrices in one interval of a changing load.

ROWS_IN_MEMORY = 5 * 10**6
CANDIDATES = 5 * 10**6  # `optimize` takes this many for each size, and of both together where every one must be tried.
PATTERNS = 10**6  # A schedule chooses from at most this many ways to work.
ROWS_ON_DISK = 10**10
FILE_BYTES = 2**29
CUSTOMERS = 5 * 10**7  # One simulated queue has at most this many.
CACHE_BYTES = 2**29  # The compiled programs on disk take at most this much, which is about two thousand of them.
