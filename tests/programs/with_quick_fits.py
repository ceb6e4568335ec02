"""The `hjbpod` program, with the small fits of the other tests, and small grids."""

import sys
from functools import partial
from pathlib import Path
from unittest import mock

from hjbpod_mpi.cli import main
from hjbpod_mpi.synthesis.grid import default

sys.path.insert(0, str(Path(__file__).parents[1]))

from conftest import quick_fits  # noqa: E402

with quick_fits(), mock.patch.object(default, "EquationOptions", partial(default.EquationOptions, work=300_000)):
    sys.exit(main())
