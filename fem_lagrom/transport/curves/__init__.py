"""Finds ridges and vortex boundaries in the result of a diagnostic, and saves them."""
