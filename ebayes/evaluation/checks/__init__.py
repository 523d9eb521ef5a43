"""The checks that `diagnose` runs. docs/diagnosing.md gives their rules."""
