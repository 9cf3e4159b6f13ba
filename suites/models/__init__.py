"""Each PDE, coefficient field and load family, written once."""
