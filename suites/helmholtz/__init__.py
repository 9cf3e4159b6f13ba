"""Problems beyond coercivity: Helmholtz in 2D and 3D, and convection-diffusion."""
