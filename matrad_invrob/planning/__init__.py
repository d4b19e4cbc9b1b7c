"""Radiotherapy: a case and a protocol become a program, and its solutions become plans."""
