"""Moving on a front by mixing its points."""
