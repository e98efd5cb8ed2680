"""Regional homogeneity and the ALFF family."""
