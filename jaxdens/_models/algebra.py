"""Formulas in a normal form, in which what a model reads and its degree in the state can be seen.

A formula is a sum of products of powers of atoms. Whatever the algebra does not know becomes an atom of degree
"more", so each simplification is an identity, and an unknown function can only make a model look more general.
"""

import functools
import itertools
import math
import operator
import weakref
from collections.abc import Iterable
from typing import Any

NONLINEAR = 2  # stands for every degree above 1
_MOST_TERMS = 256  # of a product that is multiplied out
_MOST_FACTORS = 256  # in all the terms of a formula that is carried on. The time goes as the square of this
_MOST_DIVIDED = 64  # terms that are put over a common denominator
_ROUNDING = 1e-13  # a sum this small beside its terms is zero
_SERIALS = itertools.count()


class Atom:
    """`sign` is 2 if it is positive, 1 if it is not negative, and else 0. `reads` are coordinates of the state."""

    def __init__(
        self,
        reads: frozenset[int] = frozenset(),
        degree: int = NONLINEAR,
        sign: int = 0,
        continuous: bool = True,
        function: str = "",
        argument: Any = None,
    ) -> None:
        self.reads, self.degree, self.sign = reads, degree * bool(reads), sign
        self.continuous, self.function, self.argument = continuous or not reads, function, argument
        self.serial = next(_SERIALS)


Product = frozenset[tuple[Atom, float]]
_ONE: Product = frozenset()
_KNOWN: weakref.WeakValueDictionary[Any, Atom] = weakref.WeakValueDictionary()


def _times(first: Product, second: Product) -> Product:
    if not (first and second):
        return first or second
    powers = dict(first)
    for atom, power in second:
        powers[atom] = round(powers.get(atom, 0) + power, 14)
    return frozenset(pair for pair in powers.items() if pair[1])


def _sign(product: Product) -> int:
    return min((atom.sign or int(power % 2 != 1) for atom, power in product), default=2)


class Formula:
    def __init__(self, terms: dict[Product, float]) -> None:
        self.terms = terms

    @staticmethod
    def of(value: "Formula | Atom | float", power: float = 1) -> "Formula":
        if isinstance(value, Formula):
            return value
        if isinstance(value, Atom):
            return Formula({frozenset([(value, power)]): 1.0})
        return Formula({_ONE: float(value)} if value else {}) if math.isfinite(value) else Formula.of(Atom())

    @property
    def number(self) -> float | None:
        return None if any(self.terms) else self.terms.get(_ONE, 0.0)

    @property
    def atoms(self) -> set[Atom]:
        return {atom for product in self.terms for atom, _ in product}

    @functools.cached_property
    def reads(self) -> frozenset[int]:
        return frozenset().union(*(atom.reads for atom in self.atoms))

    @property
    def degree(self) -> int:
        each = (sum(atom.degree * (1 if power == 1 else NONLINEAR) for atom, power in p) for p in self.terms)
        return min(max(each, default=0), NONLINEAR)

    @property
    def sign(self) -> int:
        signs = [_sign(product) * (factor > 0) for product, factor in self.terms.items()]
        return max(signs, default=1) if all(signs) else 0

    @property
    def is_continuous(self) -> bool:
        """In the state."""
        has_pole = lambda atom, power: atom.reads and power < 0 and atom.sign < 2
        return all(atom.continuous and not has_pole(atom, power) for p in self.terms for atom, power in p)

    @property
    def keeps_its_sign(self) -> bool:
        """Whether no change in the state can turn it from positive to negative."""
        parts = {frozenset(pair for pair in product if pair[0].reads) for product in self.terms}
        return len(parts) == 1 and _sign(*parts) > 0 or bool(self.sign or (-self).sign)

    def __add__(self, other: Any) -> "Formula":
        return total([self, Formula.of(other)])

    def __mul__(self, other: Any) -> "Formula":
        other = Formula.of(other)
        if min(len(self.terms), len(other.terms)) > 1 and len(self.terms) * len(other.terms) > _MOST_TERMS:
            return Formula.of(_bracket(self)) * _bracket(other)
        pairs = itertools.product(self.terms.items(), other.terms.items())
        return total(_term(_times(p, q), a * b) for (p, a), (q, b) in pairs)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Formula":
        return self * -1.0

    def __sub__(self, other: Any) -> "Formula":
        return self + -Formula.of(other)

    def __pow__(self, power: float) -> "Formula":
        if power in range(5):
            return functools.reduce(operator.mul, [self] * int(power), Formula.of(1))
        scale, positive, rest = self.factored()
        if len(rest.terms) == 1 and power % 1 == 0:
            ((product, side),) = rest.terms.items()
            scale, positive, rest = scale * side, _times(positive, product), Formula.of(1)
        factor = scale**power if abs(power * math.log(abs(scale))) < 700 else math.inf
        raised = _term(frozenset((atom, round(own * power, 14)) for atom, own in positive), factor)
        return raised if rest.number == 1 else raised * Formula.of(_bracket(rest), power)

    def factored(self) -> tuple[float, Product, "Formula"]:
        """A positive number, a positive product, and what is left, whose leading factor is 1 or −1."""
        terms = self.reduced().terms
        if not terms:
            return 1.0, _ONE, Formula({})
        inverse = frozenset((a, -power) for a, power in Formula(terms)._lowest().items() if power and a.sign == 2)
        rest = Formula({_times(product, inverse): factor for product, factor in terms.items()})
        scale = abs(rest.terms[rest._leading()])
        return scale, frozenset((atom, -power) for atom, power in inverse), rest * (1 / scale)

    def _leading(self) -> Product:
        """In the lexicographic order of the powers, with the oldest atom first."""

        def rank(product: Product) -> list[tuple[float, ...]]:
            pairs = sorted((atom.serial, power) for atom, power in product)
            return [*((1, -serial, power) if power > 0 else (-1, serial, power) for serial, power in pairs), (0,)]

        return max(self.terms, key=rank)

    def sealed(self) -> "Formula":
        """One that is too long to work with becomes an atom, which keeps its degree but cancels nothing."""
        if sum(map(len, self.terms)) <= _MOST_FACTORS:
            return self
        return Formula.of(Atom(self.reads, self.degree, self.sign, self.is_continuous))

    def _lowest(self) -> dict[Atom, float]:
        """Each atom's least power in any term."""
        products = list(map(dict, self.terms))
        return {atom: min(product.get(atom, 0) for product in products) for atom in self.atoms}

    def _over(self, divisor: "Formula") -> "Formula | None":
        """The quotient, if there is no remainder."""
        rest, parts, leading = self, [], divisor._leading()
        own, other = self._lowest(), divisor._lowest()
        lowest = {atom: own.get(atom, 0) - other.get(atom, 0) - 1e-9 for atom in own | other}  # in any quotient
        for _ in range(2 * len(self.terms)):
            top = rest._leading()
            parts.append(
                _term(_times(top, frozenset((a, -p) for a, p in leading)), rest.terms[top] / divisor.terms[leading])
            )
            if not (rest := rest - parts[-1] * divisor).terms:
                return total(parts)
            if any(power < lowest.get(atom, 0) for product in parts[-1].terms for atom, power in product):
                break
        return None

    def reduced(self) -> "Formula":
        """Over common denominators, and with those cancelled as far as they go."""
        best = self
        for atom in sorted((a for a in self.atoms if a.function == "bracket" and a.reads), key=lambda a: -a.serial):
            powers = {product: dict(product).get(atom, 0) for product in best.terms}
            low, high = min(powers.values(), default=0), max(powers.values(), default=0)
            if not 0 < len(powers) * len(atom.argument.terms) ** min(high - low, 9) <= _MOST_DIVIDED or high - low > 4:
                continue
            if any((power - low) % 1 for power in powers.values()):
                continue
            top = total(
                _term(product - {(atom, power)}, best.terms[product]) * atom.argument ** (power - low)
                for product, power in powers.items()
            )
            while top.terms and len(atom.argument.terms) > 1 and low < 0 and (quotient := top._over(atom.argument)):
                top, low = quotient, low + 1
            best = top * (atom.argument**low if low in range(5) else Formula.of(atom, low))
        return best

    def exp(self) -> "Formula":
        result = Formula.of(1)
        for product, factor in self.reduced().terms.items():
            ((atom, power),) = product if len(product) == 1 else [(Atom(), 0)]
            if power == 1 and atom.function == "log":
                result *= atom.argument**factor
            elif not product and abs(factor) < 30:
                result *= math.exp(factor)
            else:
                result *= Formula.of(_atom("exp", [Formula({product: 1.0})], sign=2), factor)
        return result

    def log(self) -> "Formula":
        scale, positive, rest = self.factored()
        inside = lambda atom: atom.argument if atom.function == "bracket" else Formula.of(atom)
        parts = [(a.argument if a.function == "exp" else applied("log", inside(a))) * power for a, power in positive]
        return total(parts) + math.log(scale) + (0 if rest.number == 1 else applied("log", rest))


def _term(product: Product, factor: float) -> Formula:
    """A factor that is beyond floating point becomes a number of unknown size."""
    return Formula(
        {product: factor} if 0 < abs(factor) < math.inf else {_times(product, frozenset([(Atom(), 1)])): 1.0}
    )


def total(formulas: Iterable[Formula]) -> Formula:
    terms: dict[Product, float] = {}
    for formula in formulas:
        for product, factor in formula.terms.items():
            if not math.isfinite(both := terms.pop(product, 0.0) + factor):
                terms |= _term(product, both).terms
            elif abs(both) > _ROUNDING * abs(factor):
                terms[product] = both
    return Formula(terms)


def _atom(
    function: str, arguments: list[Formula], degree: int = NONLINEAR, sign: int = 0, continuous: bool = True
) -> Atom:
    """Equal functions of equal arguments are one atom."""
    key = function, *(frozenset((p, f"{factor:.14g}") for p, factor in a.terms.items()) for a in arguments)
    reads = frozenset().union(*(argument.reads for argument in arguments))
    continuous = continuous and all(argument.is_continuous for argument in arguments)
    return _KNOWN.setdefault(key, Atom(reads, degree, sign, continuous, function, arguments[0]))


def _bracket(formula: Formula) -> Atom:
    return _atom("bracket", [formula], formula.degree, formula.sign)


def applied(function: str, *arguments: Formula, sign: int = 0, continuous: bool = True) -> Formula:
    """A function of which nothing more is known."""
    return Formula.of(_atom(function, list(arguments), NONLINEAR, sign, continuous))
