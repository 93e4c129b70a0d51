"""From the data that users have to a validated `Dataset`. Knows nothing of any model."""
