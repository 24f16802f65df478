"""Which sets are time and space, and where a component's members lie on them."""
