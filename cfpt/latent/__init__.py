"""Hidden classes and states: their models, the policies that track them, and the method `latent`.

The judge scores policies on these models too. A constant called a budget limits time or memory.
One called our choice has no outside source. benchmarks/constants.py varies those that it lists.
"""
