"""Tables of text or of typed cells, and which of their columns are coordinates."""
