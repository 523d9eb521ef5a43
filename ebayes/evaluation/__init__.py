"""How good the estimates are: conditional risks, and comparisons between methods and targets."""
