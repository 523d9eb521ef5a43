"""The true values, before the data."""
