"""Tables that the paper wrote by hand, and that are generated here from the other suites' records."""
