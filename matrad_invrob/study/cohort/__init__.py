"""Fronts for many cases."""
