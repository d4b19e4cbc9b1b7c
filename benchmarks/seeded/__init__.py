"""Seeded small cases, and a model of their goals that shares no code with the package."""
