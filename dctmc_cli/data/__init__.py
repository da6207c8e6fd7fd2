"""One frequency's data: their noise, their gaps, and their singular modes."""
