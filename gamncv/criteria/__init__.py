"""Smoothness criteria: each a value and its exact partial derivatives."""
