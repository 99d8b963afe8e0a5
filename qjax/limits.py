"""Size limits, listed in docs/limits.md. Each is checked by arithmetic, before anything of that size is allocated."""

PHASES = 256
CLASSES = 8  # of priority
SERVERS = 10**6
CAPACITY = 10**15

LEVEL_WIDTH = 4_200  # states in one level, where a method forms dense matrices
STATES = 2 * 10**7  # states in all levels, where a method iterates on them
LEVELS = 2**22  # levels visited one by one
STORED_NUMBERS = 3 * 10**8  # entries of the per-level matrices that a distribution or a derivative keeps
DAY_NUMBERS = 10**8  # entries of the per-level matrices of one interval of a changing load

ROWS_IN_MEMORY = 5 * 10**6
CANDIDATES = 5 * 10**6  # of `optimize`: for each size, and of both together where every one must be tried
ROWS_ON_DISK = 10**10
FILE_BYTES = 2**29
CUSTOMERS = 5 * 10**7  # in one simulated queue
CACHE_BYTES = 2**29  # of compiled programs that are kept on disk: about two thousand
