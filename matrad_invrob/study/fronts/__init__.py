"""Fronts as users see them."""
