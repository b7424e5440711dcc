"""These stages continue edges and shading into the damage."""
