import os

# Tests run two at a time, and the matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
