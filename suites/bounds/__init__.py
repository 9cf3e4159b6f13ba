"""The standing audit: every certificate against truth that uses none of its code.

Each module has a frozen `Case`. `Case.draw(random)` picks one, and `case.trials(comm)` tries it on some ranks.
"""
