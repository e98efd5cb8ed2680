"""Anatomically weighted functional connectivity (Bowman et al. 2012)."""
