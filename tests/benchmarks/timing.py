"""Wall-clock timing, the same for us and for every peer."""

import time

import numpy as np


def once(function, *arguments, **options):
    """Return the seconds that one call takes, and its value."""
    start = time.perf_counter()
    value = function(*arguments, **options)
    return time.perf_counter() - start, value


def race(functions, budget=2.0, rounds=5):
    """Return each function's median time and last value, by its label.

    They take turns, so that a slow spell of the machine falls on all alike. A function that has
    used ten times its budget of seconds sits out the remaining rounds.
    """
    times, values = {label: [] for label in functions}, {}
    for _ in range(rounds):
        for label, function in functions.items():
            if (before := sum(times[label])) > 10 * budget:
                continue
            time.sleep(0.2)  # lets the threads of the previous contestant go idle
            while sum(times[label]) < before + budget / rounds:
                seconds, values[label] = once(function)
                times[label].append(seconds)
    return {label: np.median(seconds) for label, seconds in times.items()}, values
