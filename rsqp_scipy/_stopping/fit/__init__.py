"""When the fit ends, which points it asks for first, and which it returns. `rule` lists every verdict."""
