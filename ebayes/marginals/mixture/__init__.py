"""Any likelihood under a prior that is a mixture: sparse, heavy-tailed or of any shape."""
