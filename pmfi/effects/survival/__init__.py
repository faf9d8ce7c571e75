"""Estimators for a time to an event.

Each estimator gives an arm a distribution of how and when follow-up would end. A measure is the
mean of an `Endpoint` under it, or for a hazard ratio has one as its derivative. Each estimate is
then written as a total of its rows' influences, so the sandwich, the fractional weights and the
robust correction treat it as they do any other.
"""
