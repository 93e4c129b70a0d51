"""The methods that give intervals and their p-values."""
