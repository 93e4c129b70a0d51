"""The user's choices for inference, and their checks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._utils.limits import require_few_coefficients
from .._validation.numbers import as_scalar
from .intervals.registry import checked_method
from .simulation import require_drawable


class Settings(NamedTuple):
    """The number of draws, their seed, and the method for intervals if one was named."""

    nsim: int
    seed: int
    ci_method: str | None

    def with_draws(self, nsim: object, seed: object, width: int) -> Settings:
        """Return these settings with another `nsim` or `seed`, unless it is None."""
        return Settings(
            self.nsim if nsim is None else _checked_nsim(nsim, width),
            self.seed if seed is None else _checked_seed(seed),
            self.ci_method,
        )


def checked_settings(nsim: object, seed: object, ci_method: object, width: int) -> Settings:
    """Check the arguments of a fit with `width` coefficients."""
    require_few_coefficients(width, "The model", "Use fewer columns, or absorb= for a factor.")
    return Settings(_checked_nsim(nsim, width), _checked_seed(seed), checked_method(ci_method))


def checked_alpha(alpha: object) -> float:
    if not 0 < as_scalar(alpha) < 1:
        raise ValueError(f"alpha must be between 0 and 1, such as 0.05, not {alpha!r}.")
    return as_scalar(alpha)


def _checked_nsim(nsim: object, width: int) -> int:
    whole = int(nsim) if isinstance(nsim, float) and nsim.is_integer() else nsim
    if not isinstance(whole, int | np.integer) or whole < 1:
        raise ValueError(f"nsim must be a positive integer, not {nsim!r}.")
    require_drawable(int(whole), width)
    return int(whole)


def _checked_seed(seed: object) -> int:
    """Return an integer, so that a result gives the same answer each time it is asked."""
    if isinstance(seed, int | np.integer) and seed >= 0:
        return int(seed)
    if isinstance(seed, np.random.RandomState):
        return int(seed.randint(2**31))
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**63))
    raise ValueError(f"seed must be a non-negative integer or a NumPy Generator, not {seed!r}.")
