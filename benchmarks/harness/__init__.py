"""What the benchmark scripts share. Import it before NumPy, so that BLAS keeps to one thread."""

import os

for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")
