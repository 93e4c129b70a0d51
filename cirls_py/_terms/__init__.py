"""Which columns belong to which variable, for either formula engine."""
