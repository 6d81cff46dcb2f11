"""Meshes from files, and built-in boxes."""
