"""The middle of a sandwich covariance: sums of squared scores, or the jackknife."""
