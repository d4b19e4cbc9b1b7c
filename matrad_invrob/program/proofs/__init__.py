"""Lower bounds from multipliers, computed from the program's own rows."""
