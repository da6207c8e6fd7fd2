"""Sources and receivers, and the waves that they send into the uniform background."""
