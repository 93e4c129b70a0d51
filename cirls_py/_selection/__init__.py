"""The weights of absolute penalties, which select coefficients and merge levels."""
