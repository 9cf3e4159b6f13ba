"""The registry, records, rendering, plot style, data files and command line that all suites share."""
