"""Bounds that may not all be met: which to keep, and how near to come on the others."""
