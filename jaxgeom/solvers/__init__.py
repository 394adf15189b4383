"""The steps and the factorisations of the methods. They know no geometry."""
