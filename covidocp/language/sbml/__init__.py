"""Reading a model in SBML. Of these modules only `reading` may be imported without the extra `sbml`."""
