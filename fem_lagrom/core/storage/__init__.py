"""Stored files that are whole or absent, carry a version, and prove that they are unchanged."""
