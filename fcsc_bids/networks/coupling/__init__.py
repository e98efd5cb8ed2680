"""Structure-function coupling, and its test against nulls that keep geometry."""
