"""`Fit.profile`: profile likelihoods."""
