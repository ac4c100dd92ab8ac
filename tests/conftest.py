"""One thread for each test process, and for each program that a test starts.

The tests already run side by side. BLAS threads that wait for a busy core spin, which makes some
tests ten times as slow. A test of threads sets its own number.
"""

import os

from dvs_mpi._util.workers import THREAD_VARIABLES

os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))  # before NumPy loads
