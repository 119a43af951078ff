"""The default route for several responses, varying slopes and clustering."""
