"""Resting connectivity fused with meta-analytic co-activation, by normalised cuts."""
