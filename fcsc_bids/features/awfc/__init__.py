"""Anatomically weighted functional connectivity (awFC), and its networks."""
