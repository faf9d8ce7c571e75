"""A column's mean, by a formula or by integrating its density."""
