"""What may be said of an image, whichever method made it."""
