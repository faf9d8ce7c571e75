"""The methods FI, MI and the baselines. Each completes the data and can then estimate."""
