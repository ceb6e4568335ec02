import numpy as np


def swing(y, u):
    return np.array([y[1], np.sin(y[0]) - 0.1 * y[1] + u[0]])
