"""Other programs' files as our data sets and models. `scans.import_file` is the way in."""
