"""What the fixed-point methods share: passes over the levels, and the moving cut-off."""
