"""The bases in which a variable can enter a model."""
