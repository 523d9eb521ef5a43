"""Stein's rule in general: its factor, its targets, and the transforms for counts."""
