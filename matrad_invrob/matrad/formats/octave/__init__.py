"""Octave's own file formats."""
