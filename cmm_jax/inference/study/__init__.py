"""Classes and the variables beside them: covariates, outcomes and groups."""
