"""The closed form of the problem mpdist2 in the OPTPDE collection, after Güttel and Pearson."""

from collections.abc import Iterator

from ssncompare.reproduce.comparison import Comparison, solved


def comparisons(quick: bool) -> Iterator[Comparison]:
    coarse, fine = (solved("manufactured-heat", n, "ssn").objective for n in (40, 80))
    yield Comparison(
        "Güttel and Pearson",
        "mpdist2: objective",
        21.4409104,
        (4 * fine - coarse) / 3,
        5e-6,
        "A closed form. Ours is Richardson's extrapolation of Crank-Nicolson from n = 40 and 80, "
        "which leaves an error of the order h⁴.",
    )
