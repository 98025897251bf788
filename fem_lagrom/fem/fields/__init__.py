"""Stores, transfers, samples and draws finite element fields."""
