"""The five published methods, with the parts that only they use."""
