"""The system of SPDEs without a mesh: its spectrum, covariance and Matérn equivalents."""
