"""The data, given the true values."""
