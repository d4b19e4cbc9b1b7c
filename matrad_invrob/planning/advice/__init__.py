"""What to tell the user of goals that cannot be met, or that may only seem to hold."""
