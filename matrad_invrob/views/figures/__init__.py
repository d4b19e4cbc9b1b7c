"""Pictures of fronts and plans."""
