"""Figures and HTML pages, built from the derivatives alone."""
