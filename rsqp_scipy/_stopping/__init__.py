"""When a run ends, what it tries first, and which point it returns. `rule` lists every verdict."""
