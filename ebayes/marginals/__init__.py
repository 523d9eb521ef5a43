"""A likelihood joined to a prior, with the true values integrated out."""
