"""The `Flow` protocol between velocities and diagnostics, and the flows of files."""
