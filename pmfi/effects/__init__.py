"""Effects: estimators written once against weighted rows, and their variances."""
