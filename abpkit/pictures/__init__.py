"""What objects, textures and videos share: reading pictures, and returning them at their size."""
