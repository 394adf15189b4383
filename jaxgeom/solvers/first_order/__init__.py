"""The steps of the first-order methods. They know no geometry."""
