"""What is known of the true values, after the data."""
