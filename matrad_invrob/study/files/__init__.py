"""Front and plan files."""
