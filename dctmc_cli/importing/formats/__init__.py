"""A reader for each format, and their shared parsers. None of them does any physics."""
