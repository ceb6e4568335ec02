"""`python -m hjbpod_mpi` is the `hjbpod` program."""

import sys

from .cli import main

sys.exit(main())
