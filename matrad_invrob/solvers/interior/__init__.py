"""The tuned back end: an interior-point method for linear and curved rows."""
