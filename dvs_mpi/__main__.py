"""Entry point of `python -m dvs_mpi`."""

import sys

from dvs_mpi.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
