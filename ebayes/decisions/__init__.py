"""From estimates to choices: ranks, thresholds and budgets. All of them take any fit."""
