"""Figures, the report and the browser navigator."""
