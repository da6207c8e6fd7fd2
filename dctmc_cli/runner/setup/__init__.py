"""From a config to the objects that it describes, with every check."""
