"""Doses of one patient, side by side."""
