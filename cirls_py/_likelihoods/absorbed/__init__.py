"""A GLM with factors whose effects are solved for inside its likelihood."""
