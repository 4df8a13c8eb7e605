"""What a `Model` does: check it against its strata, choose a sampler, and judge the draws."""
