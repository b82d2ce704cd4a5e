"""The five published methods' experiments, as published and causal. Only here may a future leak."""
