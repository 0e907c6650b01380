"""The `Optimizer`: a search whose evaluations happen in the user's own code.

Every genotype that has been made and not yet told is a row of one table (trial_table.py). That
table and all else that changes form one immutable `SearchState`, which only `Search.commit`
replaces. breeding.py adds rows. A told fitness goes from optimizer.py through tell_inputs.py and
telling.py to `CompiledSteps.insert_batch`, which calls the engine's phases.
"""
