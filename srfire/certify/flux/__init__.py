"""The equilibrated flux of a diffusion problem, from small problems on the patches around the vertices."""
