"""What a fit reports: the statsmodels face of an estimate and its uncertainty."""
