"""What one fit says about its own error."""
