"""The three local models of the problem: quasi-Newton, surrogate and bundle."""
