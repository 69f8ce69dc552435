"""The only code that calls the user's functions: adapters, budgets, journal and workers. No numerics."""
