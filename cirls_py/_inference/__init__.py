"""From a fit to its normal approximation, and from that to draws, intervals and tests."""
