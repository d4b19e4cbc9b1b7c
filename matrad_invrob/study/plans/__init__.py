"""Single plans: optimised, picked under bounds, or made deliverable."""
