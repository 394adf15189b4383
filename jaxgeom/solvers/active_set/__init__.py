"""Active-set methods on rows and offsets, with their factorisations. They know no geometry."""
