"""The rules of adaptation: the default rule with its stages, and the rule of the paper."""
