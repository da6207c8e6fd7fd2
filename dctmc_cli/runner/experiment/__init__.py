"""One experiment: a config and data in, a result out."""
