"""An sd and a nugget that differ between the sites, for any engine."""
