"""What is published from a fit: tests, means, residuals, ratios and totals."""
