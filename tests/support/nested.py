"""Comparing nested dicts and lists of numbers and text."""

import math


def differences(found, expected, tolerance, path=""):
    """A line for each place where they differ. ``found`` may have more keys."""
    if isinstance(expected, dict) and isinstance(found, dict):
        parts = [(key, found.get(key, "nothing"), own) for key, own in expected.items()]
    elif isinstance(expected, list) and isinstance(found, list) and len(found) == len(expected):
        parts = zip(range(len(found)), found, expected, strict=True)
    elif _is_near(found, expected, tolerance):
        return []
    else:
        return [f"{path}: {found!r} in place of {expected!r}"]
    return [
        line
        for key, ours, theirs in parts
        for line in differences(ours, theirs, tolerance, f"{path}/{key}")
    ]


def _is_near(found, expected, tolerance):
    if not (isinstance(found, int | float) and isinstance(expected, int | float)):
        return found == expected
    if math.isnan(expected):
        return math.isnan(found)
    return math.isclose(found, expected, rel_tol=tolerance, abs_tol=tolerance)
