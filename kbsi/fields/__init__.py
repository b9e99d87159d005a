"""Outputs that are vectors: fields on a grid or a mesh, and angles."""
