"""Constraint matrices of classic shapes on equally spaced points."""

import numpy as np


def differences(points, order=1):
    return np.diff(np.eye(points), order, axis=0)


def increasing_convex(points):
    return np.vstack([differences(points), differences(points, 2)])


def s_shape(points):
    """Positive, increasing, convex on the first half and concave on the second."""
    bends = differences(points, 2)
    bends[points // 2 - 1 :] *= -1
    return np.vstack([np.eye(points)[0], differences(points)[[0, -1]], bends])


def bell(points, first, last):
    """Positive, rising then falling, and concave at points `first` to `last`, counted from 1."""
    bends, steps = differences(points, 2), differences(points)
    bends[first - 2 : last - 1] *= -1
    return np.vstack([bends, steps[0], -steps[-1], np.eye(points)[[0, -1]]])
