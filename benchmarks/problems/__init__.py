"""The test problems, with their credit. Nothing here knows of a solver's options or of a score."""
