"""Sets of pictures, and textures."""
