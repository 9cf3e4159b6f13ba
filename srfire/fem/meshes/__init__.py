"""The geometry of meshes: any mesh's bounding box, and for simplices their refinement and what carries over to it."""
