"""The five papers' experiments. `make reproduce` runs them; docs/methods.md discusses them."""
