"""The kinds of step. Each has a record that ends with it."""
