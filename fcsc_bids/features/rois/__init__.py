"""Optimising ROIs by their fibre bundles, and locating them in new subjects."""
