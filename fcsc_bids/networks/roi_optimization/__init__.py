"""ROI optimisation by trace-maps (Zhu et al. 2012)."""
