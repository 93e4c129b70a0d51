"""The likelihoods that can be fitted. A new model is one file here."""
