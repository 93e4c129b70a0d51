"""The fit under a valley or a peak, whose turning point is estimated."""
