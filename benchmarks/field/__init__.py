"""The default imputer beside mice and missForest, on fourteen public tables of mixed columns."""
