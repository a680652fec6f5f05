"""What a study holds beside its items: covariates, outcomes and the survey design."""
