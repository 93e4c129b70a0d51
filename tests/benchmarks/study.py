"""What the coverage studies share: their options, their seeds and their tables."""

import argparse
import re
import zlib

import numpy as np

ALPHA = 0.05
MISSES = []


def covers(ends, true):
    return 100.0 * ((ends[:, 0] <= true) & (true <= ends[:, 1]))


def show(values, least=-np.inf, most=np.inf, digits=1):
    """Format figures, in bold where they miss their target."""
    texts = []
    for value in np.atleast_1d(values):
        texts.append(f"{value:.{digits}f}")
        if not least <= value <= most:
            MISSES.append(value)
            texts[-1] = f"**{texts[-1]}**"
    return " / ".join(texts)


def chosen(settings, options):
    """Yield the name and value of each setting asked for, and a generator seeded by its name."""
    for name, setting in settings.items():
        if re.search(options.only, name):
            yield name, setting, np.random.default_rng(zlib.crc32(name.encode()))


def run(parts, description, replicates):
    """Print each part's rows as a table, and return a message if a figure misses its target."""
    parts = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--only", default="", help="settings whose name matches this pattern")
    parser.add_argument("--replicates", type=int, default=replicates)
    options = parser.parse_args()
    for name in options.parts or parts:
        for number, row in enumerate(parts[name](options)):
            print("| " + " | ".join(row) + " |", flush=True)
            if number == 0:
                print("| --- " * len(row) + "|")
        print()
    return f"{len(MISSES)} figures miss their targets." if MISSES else 0
