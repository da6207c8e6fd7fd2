"""Forward-scattered waves, marched through the sample layer by layer."""
