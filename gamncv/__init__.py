"""Generalized additive models with fast neighbourhood cross validation."""
