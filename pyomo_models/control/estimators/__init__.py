"""State estimators, which find what is not measured from the same model as the controller."""
