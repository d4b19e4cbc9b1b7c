"""The file formats of MATLAB and Octave, all read into the values of ``values.py``."""
