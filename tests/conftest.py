"""Settings that must precede the import of NumPy and matplotlib."""

import os

# The tests' matrices are small, and several test processes run at once.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
