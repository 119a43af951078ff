"""The mixture engine, which refines partitions into models and chooses among them."""
