"""Fitting CP models."""
