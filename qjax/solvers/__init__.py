"""The solution methods, and the choice between them."""
