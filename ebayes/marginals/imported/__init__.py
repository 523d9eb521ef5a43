"""Any PyMC model, with all but its hyperparameters integrated out numerically."""
