"""The protocol: its tables, its files and its spellings."""
