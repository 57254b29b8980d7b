"""What people look at: the map, the plots and the report."""
