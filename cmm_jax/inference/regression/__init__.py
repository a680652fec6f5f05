"""Classes and the variables beside them: the logit of membership, outcomes, and their standard errors."""
