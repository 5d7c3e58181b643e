"""An NLP written with CasADi's Opti stack."""

from collections.abc import Mapping
from typing import Any

import casadi
import numpy as np

from ssncompare.arrays import Array, Fields
from ssncompare.errors import InputError
from ssncompare.nlp.engines import Termination
from ssncompare.nlp.named import Slot, named_fields


class OptiNlp:
    """`names` gives the variables their names. Without it, those made from a named symbol count."""

    sense = 1

    def __init__(self, opti: Any, names: Mapping[str, Any] | None = None) -> None:
        self._opti, self.options = opti, dict[str, Any]()
        symbols = casadi.symvar(opti.x)
        # CasADi leaves the domain of a variable made from a symbol unset, so it may be any number.
        domains = {opti.advanced.get_meta(symbol).domain for symbol in symbols}
        if casadi.OPTI_DOMAIN_INTEGER in domains:
            raise InputError(
                "the Opti has integer variables, which IPOPT cannot keep whole; if you declared "
                "none, call opti.set_domain(variable, 'real') for each one made from a symbol"
            )
        if names is None:
            names = {each.name(): each for each in symbols if not each.name().startswith("opti")}
        self.slots = {name: self._slot(name, variable) for name, variable in names.items()}

    def stacked(self) -> tuple[dict[str, Any], dict[str, Array]]:
        opti = self._opti
        try:
            values = opti.value(opti.p, opti.value_parameters()) if opti.np else []
        except RuntimeError:
            raise InputError("a parameter of the Opti has no value; use set_value") from None
        parts = [opti.f, casadi.densify(opti.g), opti.lbg, opti.ubg]
        f, g, *bounds = (
            casadi.substitute(parts, [opti.p], [casadi.MX(casadi.DM(values))]) if opti.np else parts
        )
        lower, upper = (casadi.evalf(each).full().ravel() for each in bounds)
        start = np.ravel(opti.value(opti.x, opti.initial())).astype(float)
        free = np.full(start.size, np.inf)
        numbers = {"lbx": -free, "ubx": free, "x0": start, "lbg": lower, "ubg": upper}
        return {"x": opti.x, "f": f, "g": g}, numbers

    def read(self, end: Termination) -> Fields:
        return named_fields(self.slots, end.x)

    def _slot(self, name: str, variable: Any) -> Slot:
        """A variable, or a slice of one, evaluates to its own positions where x counts from 0."""
        x = self._opti.x
        try:
            pick = casadi.Function("pick", [x], [variable])
            positions, doubled = (pick(k * np.arange(x.numel())).full() for k in (1, 2))
        except (RuntimeError, NotImplementedError):
            positions = doubled = np.full((1, 1), np.nan)
        whole = np.array_equal(2 * np.round(positions), doubled) and positions.max() < x.numel()
        if not (whole and positions.min() >= 0 and np.allclose(pick(np.ones(x.numel())).full(), 1)):
            raise InputError(f"'{name}' is not a variable that the Opti uses, nor a slice of one")
        return Slot.at((positions.ravel() if 1 in positions.shape else positions).astype(int))
