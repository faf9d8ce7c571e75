"""From a PyMC graph to row log-densities and their derivatives, with no compile step."""
