"""Wall-clock timing, the same for us and for every peer."""

import time

import numpy as np


def once(function, *arguments, **options):
    """Return the seconds that one call takes, and its value."""
    start = time.perf_counter()
    value = function(*arguments, **options)
    return time.perf_counter() - start, value


def timed(function, *arguments, budget=2.0):
    """Return the median time of as many calls as fit the budget, and the last value."""
    time.sleep(0.3)  # lets the threads of the previous contestant go idle
    times = []
    while sum(times) < budget or (len(times) < 3 and times[-1] < 5):
        seconds, value = once(function, *arguments)
        times.append(seconds)
    return np.median(times), value
