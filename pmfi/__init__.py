"""Treatment effects from observational data whose confounders have missing values."""
