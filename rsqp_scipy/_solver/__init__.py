"""The main loop, the policy for changing the local model, the rule for giving up, and the point to return."""
