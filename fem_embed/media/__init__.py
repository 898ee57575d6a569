"""What the material is. Nothing here knows of a mesh."""
