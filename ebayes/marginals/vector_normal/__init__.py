"""Units that are each scored in several categories (Brier, Zacks and Marlow 1984)."""
