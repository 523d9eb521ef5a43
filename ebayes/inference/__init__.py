"""What a fit says of its coefficients."""
