"""These stages estimate a stain, which multiplies the light of the picture beneath it, and divide it out."""
