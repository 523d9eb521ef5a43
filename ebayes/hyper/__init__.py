"""The hyperparameters of any marginal: their peak, their intervals, and weighted sets of them."""
