"""Complex arithmetic on a tape of real steps. The tape folds zeros, so real values cost nothing more."""

from dataclasses import dataclass

from .tape import Tape


@dataclass(frozen=True)
class Pair:
    """A complex value, as the numbers of the steps that make its two parts."""

    tape: Tape
    real: int
    imag: int

    @property
    def is_real(self) -> bool:
        return self.imag == self.tape.zero

    def of_real(self, value: int) -> "Pair":
        return Pair(self.tape, value, self.tape.zero)

    def conjugate(self) -> "Pair":
        return Pair(self.tape, self.real, self.tape.negate(self.imag))

    def __add__(self, other: "Pair") -> "Pair":
        return Pair(self.tape, self.tape.add(self.real, other.real), self.tape.add(self.imag, other.imag))

    def __mul__(self, other: "Pair") -> "Pair":
        tape, times = self.tape, self.tape.multiply
        real = tape.subtract(times(self.real, other.real), times(self.imag, other.imag))
        return Pair(tape, real, tape.add(times(self.real, other.imag), times(self.imag, other.real)))

    def __truediv__(self, other: "Pair") -> "Pair":
        if other.is_real:
            return self * self.of_real(self.tape.power(other.real, -1))
        return self * other.conjugate() / self.of_real(other._squared_modulus())

    def __abs__(self) -> "Pair":
        if self.is_real:
            return self.of_real(self.tape.record("abs", self.real))
        return self.of_real(self.tape.apply("power", self._squared_modulus(), 0.5))

    def exp(self) -> "Pair":
        tape, size = self.tape, self.of_real(self.tape.apply("exp", self.real))
        return size if self.is_real else size * Pair(tape, tape.apply("cos", self.imag), tape.apply("sin", self.imag))

    def _squared_modulus(self) -> int:
        return self.tape.add(self.tape.power(self.real, 2), self.tape.power(self.imag, 2))
