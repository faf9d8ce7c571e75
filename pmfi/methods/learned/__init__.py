"""Cross-fitted learners in place of the parametric models of the treatment and the outcome."""
