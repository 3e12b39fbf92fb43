Killed=Survival=None
