"""Methods for intervals and their p-values: add a subclass of `IntervalMethod` to `registry`."""
