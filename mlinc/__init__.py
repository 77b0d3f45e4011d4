"""Constrained multilinear models."""
