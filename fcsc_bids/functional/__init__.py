"""BOLD preprocessing and functional connectivity."""
