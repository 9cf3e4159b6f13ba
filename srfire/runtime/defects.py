"""How far interpolated terms are from the user's forms."""


class Defects:
    pass
