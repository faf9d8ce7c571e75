"""Multiple imputation, and its samplers."""
