"""What every layer shares: errors, checked input, formulas, the family protocol, the result."""
