"""pyomo.dae's transformations, without their silent changes."""
