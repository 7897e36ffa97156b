"""What follows from a fit: degrees of freedom, covariances, tests and AIC."""
