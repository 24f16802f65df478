"""The frozen records that a diagnosis is made of."""
