"""The default route for one response and subgroup intercepts, whose noise it models closely."""
