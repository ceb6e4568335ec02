"""The `hjbpod` program, with the small fits of the other tests, and small grids."""

import sys
from pathlib import Path
from unittest import mock

from hjbpod_mpi.cli import main

sys.path.insert(0, str(Path(__file__).parents[1]))

from conftest import quick_fits  # noqa: E402

with quick_fits(), mock.patch("hjbpod_mpi.synthesis.grid.default._WORK", 300_000):
    sys.exit(main())
