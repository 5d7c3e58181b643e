"""A control model in LaTeX, with only the terms that its data use."""

from ssncompare.problems.latex import between, subject_to, total, used
from ssncompare.problems.pde_control.data import ControlData, ParabolicData


def latex_of(data: ControlData) -> tuple[str, ...]:
    in_time = data if isinstance(data, ParabolicData) else None
    where = r"_{\Gamma}" if data.observed_on else r"_{\omega}" * (data.observed is not None)
    sparsity = in_time and in_time.group_sparsity
    inner, outer = ("t", "x") if sparsity and sparsity.over == "time" else ("x", "t")
    running = total(
        (rf"\frac{{1}}{{2}}\|y - z\|{where}^2", data.target),
        (r"\frac{1}{2}\sum_j w_j\,(y(x_j) - z_j)^2", data.sensors),
        (rf"\frac{{\alpha}}{{2}}\|u{' - u_d' * bool(data.control_target)}\|^2", data.alpha),
        (r"\beta\|u\|_{L^1}", data.beta),
        (r"\frac{\varepsilon}{2}\|\nabla u\|^2", data.smoothing),
        (r"\gamma\int g(u)", data.multibang),
    )
    cost = total(
        (rf"\int_0^T \left({running}\right) dt" if in_time else running, running != "0"),
        (r"\frac{1}{2}\|y(T) - z_T\|^2", in_time and in_time.final_target),
        (rf"\mu\int \|u\|_{{L^2({inner})}}\,d{outer}", sparsity),
    )
    control = r"\chi " * bool(data.region) + (r"\sum_j u_j b_j" if data.actuators else "u")
    in_domain = not data.control_on
    left = total(
        (r"c\,\partial_t y", in_time),
        ("Ay", True),
        ("N(y)", data.nonlinearity),
        (rf"{control}\,y", data.bilinear and in_domain),
    )
    right = total(("f", used(data.source)), (control, in_domain and not data.bilinear))
    role = r"transfer" if data.bilinear else r"data"
    return (
        rf"\min_{{y,u}}\ {cost}",
        subject_to(
            f"{left} = {right}",
            "y(0) = " + total(("y_0", used(in_time.initial))) if in_time else "",
            rf"{control}\ \mathrm{{added\ to\ the\ boundary\ {role}}}" * (not in_domain),
            between(data.lower, "u", data.upper, ("a", "b")),
            between(data.state_lower, "y", data.state_upper, (r"\psi_a", r"\psi_b")),
            between(data.mixed.lower, r"y + \lambda u", data.mixed.upper, ("c_a", "c_b"))
            if data.mixed
            else "",
        ),
    )


def method_of(data: ControlData) -> str:
    """What `ssn` stands for on these data."""
    on_state = data.state_lower or data.state_upper
    on_control = data.lower or data.upper or data.beta or data.multibang
    others = on_state or on_control or getattr(data, "group_sparsity", None)
    if data.mixed and data.mixed.factor and data.alpha and not others:
        return "the primal-dual active-set method"
    if on_state or data.mixed or data.smoothing or not data.alpha:
        return "the proximal method of multipliers, with semismooth Newton on each stage"
    if data.nonlinearity or data.bilinear:
        return "SQP, with semismooth Newton on each subproblem's dual"
    return "semismooth Newton on the dual problem"
