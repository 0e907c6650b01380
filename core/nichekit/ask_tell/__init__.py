"""A search whose evaluations happen outside, as a ledger of trials."""
