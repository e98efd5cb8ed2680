"""Structure-function coupling."""
