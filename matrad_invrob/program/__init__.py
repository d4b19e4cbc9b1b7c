"""Robust multi-objective programs: arrays only, no radiotherapy."""
