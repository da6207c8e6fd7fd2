"""What is done to any recording, whatever its format: repair, gating, transform and reference."""
