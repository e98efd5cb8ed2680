"""Clusters of resting connectivity fused with co-activation."""
