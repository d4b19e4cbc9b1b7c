"""matRad in an Octave process of its own."""
