"""The `hjbpod` program, with the small fits of the other tests."""

import sys
from pathlib import Path

from hjbpod_mpi.cli import main

sys.path.insert(0, str(Path(__file__).parents[1]))

from conftest import quick_fits  # noqa: E402

with quick_fits():
    sys.exit(main())
