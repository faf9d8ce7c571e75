"""A formula's terms as regressors: bases, knots, bins and penalised terms."""
