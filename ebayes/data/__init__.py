"""The user's input: checked rows, formulas and model matrices, and the errors about them."""
