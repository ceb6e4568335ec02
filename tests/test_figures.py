"""What the report's figures show."""

import io

import numpy as np
from matplotlib.image import imread

from hjbpod_mpi.report.figures import spectrum_figure
from hjbpod_mpi.report.panels import png


def test_the_sentence_in_place_of_a_figure_is_visible():
    pixels = imread(io.BytesIO(png(spectrum_figure(np.empty(0), 0))))
    assert pixels[..., :3].min() < 0.5
