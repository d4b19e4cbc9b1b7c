"""matRad's files, its conventions, and a running matRad under Octave."""
