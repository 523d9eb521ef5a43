"""Full Bayes through PyMC. Nothing here loads PyMC until it is called."""
