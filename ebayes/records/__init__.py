"""From raw records to estimates with standard errors, by the tools of Efron (1979)."""
