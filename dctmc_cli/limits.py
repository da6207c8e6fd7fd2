"""Limits on what is read from users' files, far above real use. docs/batch.md lists them."""

CONFIG_BYTES = 4 * 2**20
CONFIG_DEPTH = 32
#: Values in a config, counting each use of an alias in full.
CONFIG_VALUES = 1_000_000
SWEEP_RUNS = 100_000
#: Sources, or detectors, in one experiment.
TRANSDUCERS = 1_000_000
#: One array, as declared by the file that holds it.
ARRAY_BYTES = 8 * 2**30
#: A CSV, Touchstone, SEG-2 or Institut Fresnel file, or an unpacked workbook.
TEXT_BYTES = 2**30
#: The traces in one variable, at four bytes a sample, and the samples along one of its axes.
TRACE_BYTES, TRACE_SAMPLES = 256 * 2**30, 2**22
#: The rows of a report's table.
REPORT_RUNS = 5000
#: The files of one scan.
SCAN_FILES = 100_000
LABELS = 1000
#: The arrays of a learned prior, together.
PRIOR_BYTES = 2**30
