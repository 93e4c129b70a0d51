"""Time 10,000 draws for increasing levels beside SciPy's one-dimensional truncated normal.

Run as ``python -m tests.benchmarks.draws``. The effective size is measured from the draws alone:
the variance of one draw over the variance, across seeds, of a run's mean. The least over the
levels is shown, which errs low because each estimate is noisy.
"""

import sys

import numpy as np
from scipy import stats

import cirls_py as cirls

from ..regions import ordered_moments
from .timing import once

NSIM, PER_LEVEL = 10_000, 4
MOST_RATIO, LEAST_SIZE = 20, 2000


def increasing_fit(centre):
    """Return a fit whose unconstrained levels are `centre`, with unit standard errors."""
    level = np.repeat(np.arange(len(centre)), PER_LEVEL)
    data = {"level": level, "y": centre[level] + np.resize([-1.0, 1.0], len(level))}
    model = cirls.glm("y ~ 0 + C(level)", data, constraints=cirls.shape("level", "inc"))
    return model.fit(scale=float(PER_LEVEL))


def measure(centre, seeds):
    """Return our median time, the peer's, the least effective size and the largest bias."""
    ours, peers, means, variances = [], [], [], []
    for seed in range(seeds):
        seconds, draws = once(increasing_fit(centre).coef_simu, NSIM, seed)
        draws = np.asarray(draws)
        assert (np.diff(draws) >= 0).all()
        ours.append(seconds)
        means.append(draws.mean(axis=0))
        variances.append(draws.var(axis=0))
        rng = np.random.default_rng(seed)
        peers.append(once(stats.truncnorm.rvs, 0, np.inf, size=draws.shape, random_state=rng)[0])
    size = np.mean(variances, axis=0) / np.var(means, axis=0, ddof=1)
    mean, variance = ordered_moments(centre, np.arange(-7, centre[-1] + 7, 0.002))
    bias = (np.mean(means, axis=0) - mean) / np.sqrt(variance)
    return np.median(ours), np.median(peers), size.min(), np.abs(bias).max()


def main(seeds=30):
    print(
        "| levels | rise | ours | truncnorm | ratio | effective size | error of the mean, in SD |"
    )
    print("| --- " * 7 + "|")
    met = True
    for levels in (10, 30, 100):
        for rise in (0.0, 0.5):
            ours, peer, size, bias = measure(rise * np.arange(levels), int(seeds))
            met &= ours <= MOST_RATIO * peer and size >= LEAST_SIZE
            print(
                f"| {levels} | {rise} | {ours:.3f} s | {peer:.3f} s | {ours / peer:.1f} "
                f"| {size:,.0f} | {bias:.4f} |",
                flush=True,
            )
    return 0 if met else f"Over {MOST_RATIO} times the peer, or under {LEAST_SIZE} effective draws."


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
