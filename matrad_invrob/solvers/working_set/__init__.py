"""Solving on all rows by solving on a few, and checking the rest."""
