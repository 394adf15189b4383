"""From checked arguments to a compiled program, on the right devices, and back."""
