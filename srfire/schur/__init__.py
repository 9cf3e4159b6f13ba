"""The selection engine: incumbent, innovation, gain and selection. It knows no PDE."""
