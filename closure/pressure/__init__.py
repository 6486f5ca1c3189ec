"""Reconstruction of a pressure tensor from its divergence and its values on the walls."""
