"""Estimates or counts whose units each have their own spread, or their own kind of error."""
