"""From a model to a fit: by any method, in groups, over partitions or by sampling."""
