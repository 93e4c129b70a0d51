"""What a summary says about absorbed factors."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from .connections import Rank


def absorbed_notes(effects: Mapping[str, pd.Series], rank: Rank, rows_at_limit: int) -> list[str]:
    sizes = ", ".join(f"{name} ({len(values):,} levels)" for name, values in effects.items())
    if rank.exact:
        notes = [f"Absorbed: {sizes}, on {rank.df:,} degrees of freedom."]
    else:
        notes = [
            f"Absorbed: {sizes}, on at most {rank.df:,} degrees of freedom. That count is "
            "approximate, so Df Residuals may be slightly too few."
        ]
    left_out = {name: np.count_nonzero(~np.isfinite(values)) for name, values in effects.items()}
    counts = [f"{count:,} of {name}" for name, count in left_out.items() if count]
    if rows_at_limit:
        notes.append(
            f"{rows_at_limit:,} rows carry no information, since the absorbed effects alone fit "
            "them exactly (no events, or only events). They are left out of the fit and the scale."
        )
    if counts:
        notes.append(f"Levels left out, with no informative row: {', '.join(counts)}.")
    return notes
